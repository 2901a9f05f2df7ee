import { randomUUID } from 'node:crypto';
import { ConfigError } from '../../../support/errors.js';
import { printable } from '../../../support/text.js';
import type { Bucket } from './s3-bucket.js';
import { isUnmet, isUnsupported, noneIfGone } from './s3-errors.js';
import type { Marker } from './storage.js';

const MARKER = /^_([^./]+)\.marker$/;
const MAX_TRIES = 8;
export const NO_SUCH_ETAG = `"${'0'.repeat(32)}"`;

const conditionalBuckets = new WeakSet<Bucket>();

/** The token gives each write an ETag of its own, and tells a writer whose answer was lost that it won. */
function bodyOf(state: string): string {
  return `${state} ${randomUUID()}`;
}

/** A marker is an object, `_<name>.marker`, that holds its state. A conditional write decides who has claimed it. */
export class S3Markers {
  constructor(
    private readonly bucket: Bucket,
    private readonly prefix: string,
    private readonly location: string,
  ) {}

  async all(): Promise<Marker[]> {
    const markers: Marker[] = [];
    for await (const key of this.bucket.keys(`${this.prefix}_`, '/')) {
      const name = MARKER.exec(key.slice(this.prefix.length))?.[1];
      const found = name && (await this.read(name));
      if (found) markers.push({ name, state: found.state });
    }
    return markers;
  }

  async place({ name, state }: Marker): Promise<void> {
    const request = { Key: this.keyOf(name), Body: bodyOf(state) };
    await this.bucket.send('PutObject', request);
    if (conditionalBuckets.has(this.bucket)) return;
    const isHonoured = await this.bucket.send('PutObject', { ...request, IfMatch: NO_SUCH_ETAG }).then(
      () => false,
      (error) => isUnmet(error) || (isUnsupported(error) ? false : Promise.reject(error)),
    );
    if (isHonoured) return void conditionalBuckets.add(this.bucket);
    await this.bucket.remove([request.Key]);
    throw new ConfigError(
      `${printable(this.location)}: the store does not honour conditional writes (If-Match), so a run that fails could lose or repeat rows. Upgrade the store and the AWS SDK, or write without a mark.`,
      { reason: 'noConditionalWrites', facts: { target: this.location } },
    );
  }

  async claim({ name, state }: Marker, next: string): Promise<boolean> {
    const Body = bodyOf(next);
    for (let tries = 0; ; tries++) {
      const found = await this.read(name);
      if (found?.body === Body) return true;
      if (found?.state !== state) return false;
      try {
        await this.bucket.send('PutObject', { Key: this.keyOf(name), Body, IfMatch: found.etag });
        return true;
      } catch (error) {
        if (!isUnmet(error) || tries === MAX_TRIES) throw error;
      }
    }
  }

  async remove({ name, state }: Marker): Promise<void> {
    const found = await this.read(name);
    if (found?.state !== state) return;
    const Key = this.keyOf(name);
    try {
      await this.bucket.send('DeleteObject', { Key, IfMatch: found.etag });
    } catch (error) {
      if (isUnsupported(error)) await this.bucket.remove([Key]);
      else if (!isUnmet(error)) throw error;
    }
  }

  private keyOf(name: string): string {
    return `${this.prefix}_${name}.marker`;
  }

  private async read(name: string): Promise<{ body: string; state: string; etag: string } | undefined> {
    const found = await this.bucket.send('GetObject', { Key: this.keyOf(name) }).catch(noneIfGone);
    if (!found) return undefined;
    const body = await found.Body!.transformToString();
    return { body, state: body.split(' ')[0], etag: found.ETag! };
  }
}
