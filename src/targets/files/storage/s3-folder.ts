import { randomUUID } from 'node:crypto';
import { posix } from 'node:path';
import { ConfigError } from '../../../support/errors.js';
import { printable } from '../../../support/text.js';
import type { S3Address } from './s3-address.js';
import { Bucket, type Upload } from './s3-bucket.js';
import { isUnmet, isUnsupported, noneIfGone, s3Failure, statusOf } from './s3-errors.js';
import { FileUpload, PartQueue } from './s3-upload.js';
import {
  ABANDONED_AFTER_MS,
  METADATA_FOLDER,
  type FileEntry,
  type FilePart,
  type Marker,
  type Storage,
} from './storage.js';

const OUR_FILE = /(^|\/)part-[0-9a-f]+-[^/]*\.(parquet|jsonl|arrow)$/;
/** Consoles and Hadoop make empty objects that stand for folders. */
const FOLDER = /(^|\/|_\$folder\$)$/;
const NO_DATA = new RegExp(`(^|/)[_.]|${FOLDER.source}`);
/** A marker is an object, `_<name>.marker`, that holds its state. A conditional write decides who has claimed it. */
const MARKER = /^_([^./]+)\.marker$/;
const MAX_TRIES = 8;
const NO_SUCH_ETAG = `"${'0'.repeat(32)}"`;

/** Those that were seen to honour If-Match, and If-None-Match. */
const conditionalBuckets = new WeakSet<Bucket>();
const exclusiveBuckets = new WeakSet<Bucket>();

/** The token gives each write an ETag of its own, and tells a writer whose answer was lost that it won. */
function bodyOf(state: string): string {
  return `${state} ${randomUUID()}`;
}

function rangeOf({ from, length }: FilePart): string {
  if (from === 'end') return `bytes=-${length}`;
  const start = from === 'start' ? 0 : from;
  return `bytes=${start}-${start + length - 1}`;
}

/** The keys under a prefix. An object appears whole by itself, and an unfinished write is a multipart upload. */
export class S3Folder implements Storage {
  readonly location: string;
  private readonly parts = new PartQueue();

  static at(address: S3Address, s3: object | undefined): Storage {
    return new S3Folder(address, new Bucket(address.bucket, s3), address.prefix);
  }

  private constructor(
    private readonly address: S3Address,
    private readonly bucket: Bucket,
    private readonly markerPrefix: string,
  ) {
    this.location = address.url;
  }

  withMetadataFolder(): Storage {
    return new S3Folder(this.address, this.bucket, this.keyOf(`${METADATA_FOLDER}/`));
  }

  locationOf(name: string): string {
    return `${this.location}/${name}`;
  }

  async check(): Promise<{ exists: boolean }> {
    const exists = await this.exists();
    await this.bucket.uploads(this.address.prefix);
    // Tests the permission without writing: a store checks it first, and the condition then always fails.
    const Key = this.keyOf('_tidemark-check');
    try {
      await this.bucket.send('PutObject', { Key, Body: Buffer.alloc(0), IfMatch: NO_SUCH_ETAG });
      await this.bucket.remove([Key]);
    } catch (error) {
      if (!isUnmet(error) && !isUnsupported(error)) throw error;
    }
    return { exists };
  }

  async prepare(): Promise<void> {
    // Some stores would make a misspelt bucket at the first write.
    await this.exists();
    const limit = Date.now() - ABANDONED_AFTER_MS;
    for (const upload of await this.bucket.uploads(this.address.prefix)) {
      if (!OUR_FILE.test(upload.Key) || Number(upload.Initiated) > limit) continue;
      if ((await this.lastChangeOf(upload, upload.Initiated)) < limit) await this.bucket.abort(upload);
    }
  }

  async list(prefix: string): Promise<string[]> {
    const names: string[] = [];
    for await (const key of this.bucket.keys(this.keyOf(prefix), '/')) names.push(this.nameOf(key));
    return names.filter((name) => !NO_DATA.test(name));
  }

  async *walk(): AsyncGenerator<string> {
    for await (const key of this.bucket.keys(this.address.prefix))
      if (!NO_DATA.test(this.nameOf(key))) yield this.nameOf(key);
  }

  async *entries(folder: string, after?: string): AsyncGenerator<FileEntry> {
    const query = { Prefix: this.keyOf(folder), StartAfter: after ? this.keyOf(after) : undefined };
    for await (const { Key, Size, LastModified } of this.bucket.objects(query))
      if (!FOLDER.test(Key!)) yield { name: this.nameOf(Key!), size: Size!, modifiedAt: Number(LastModified) };
  }

  async read(name: string, part?: FilePart): Promise<Uint8Array | undefined> {
    if (part?.length === 0) return (await this.read(name, { ...part, length: 1 }))?.subarray(0, 0);
    const Range = part && rangeOf(part);
    try {
      return await (await this.bucket.send('GetObject', { Key: this.keyOf(name), Range })).Body!.transformToByteArray();
    } catch (error) {
      // No range fits an empty file, or starts past the end.
      return statusOf(error) === 416 ? new Uint8Array() : noneIfGone(error);
    }
  }

  async write(name: string, chunks: AsyncIterable<Uint8Array>): Promise<void> {
    let upload: FileUpload | undefined;
    try {
      for await (const chunk of chunks) {
        upload ??= new FileUpload(this.bucket, this.keyOf(name), this.parts);
        await upload.add(chunk).catch(this.fail);
      }
      await upload?.finish().catch(this.fail);
    } catch (error) {
      // The failure that led here is the one to report.
      await upload?.abort().catch(() => {});
      throw error;
    }
  }

  async create(name: string, bytes: Uint8Array): Promise<boolean> {
    try {
      await this.checkExclusiveWrites();
      for (let tries = 0; ; tries++) {
        const refusal = await this.putIfAbsent(this.keyOf(name), bytes);
        if (!refusal) return true;
        // The SDK repeats a request whose answer was lost, and a rival's request may fail after it has held up ours.
        const found = await this.read(name);
        if (found) return Buffer.compare(found, bytes) === 0;
        if (tries === MAX_TRIES) throw refusal;
      }
    } catch (error) {
      return this.fail(error);
    }
  }

  remove(names: readonly string[]): Promise<void> {
    return this.bucket.remove(names.map((name) => this.keyOf(name)));
  }

  async discardUnfinished(prefix: string): Promise<void> {
    for (const upload of await this.bucket.uploads(this.address.prefix))
      if (posix.basename(upload.Key).startsWith(prefix)) await this.bucket.abort(upload);
  }

  async markers(): Promise<Marker[]> {
    const markers: Marker[] = [];
    for await (const key of this.bucket.keys(`${this.markerPrefix}_`, '/')) {
      const name = MARKER.exec(key.slice(this.markerPrefix.length))?.[1];
      const found = name && (await this.readMarker(name));
      if (found) markers.push({ name, state: found.state });
    }
    return markers;
  }

  async placeMarker({ name, state }: Marker): Promise<void> {
    const request = { Key: this.markerKeyOf(name), Body: bodyOf(state) };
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

  async claimMarker({ name, state }: Marker, next: string): Promise<boolean> {
    const Body = bodyOf(next);
    for (let tries = 0; ; tries++) {
      const found = await this.readMarker(name);
      if (found?.body === Body) return true;
      if (found?.state !== state) return false;
      try {
        await this.bucket.send('PutObject', { Key: this.markerKeyOf(name), Body, IfMatch: found.etag });
        return true;
      } catch (error) {
        if (!isUnmet(error) || tries === MAX_TRIES) throw error;
      }
    }
  }

  async removeMarker({ name, state }: Marker): Promise<void> {
    const found = await this.readMarker(name);
    if (found?.state !== state) return;
    const Key = this.markerKeyOf(name);
    try {
      await this.bucket.send('DeleteObject', { Key, IfMatch: found.etag });
    } catch (error) {
      if (isUnsupported(error)) await this.bucket.remove([Key]);
      else if (!isUnmet(error)) throw error;
    }
  }

  readonly fail = (cause: unknown): never => {
    throw s3Failure(cause, this.address);
  };

  private keyOf(name: string): string {
    return this.address.prefix + name;
  }

  private nameOf(key: string): string {
    return key.slice(this.address.prefix.length);
  }

  private markerKeyOf(name: string): string {
    return `${this.markerPrefix}_${name}.marker`;
  }

  private async readMarker(name: string): Promise<{ body: string; state: string; etag: string } | undefined> {
    const found = await this.bucket.send('GetObject', { Key: this.markerKeyOf(name) }).catch(noneIfGone);
    if (!found) return undefined;
    const body = await found.Body!.transformToString();
    return { body, state: body.split(' ')[0], etag: found.ETag! };
  }

  /** Gives the store's refusal, if there is one. */
  private putIfAbsent(Key: string, Body: Uint8Array): Promise<Error | undefined> {
    return this.bucket.send('PutObject', { Key, Body, IfNoneMatch: '*' }).then(
      () => undefined,
      (error: Error) => (isUnmet(error) ? error : Promise.reject(error)),
    );
  }

  /** A store that ignores the condition would let one writer replace another's file in silence. */
  private async checkExclusiveWrites(): Promise<void> {
    if (exclusiveBuckets.has(this.bucket)) return;
    const Key = `${this.markerPrefix}_check-${randomUUID()}.tmp`;
    const Body = Buffer.from('check');
    await this.bucket.send('PutObject', { Key, Body });
    const refusal = await this.putIfAbsent(Key, Body)
      .catch((error) => (isUnsupported(error) ? undefined : Promise.reject(error)))
      .finally(() => this.bucket.remove([Key]));
    if (refusal) return void exclusiveBuckets.add(this.bucket);
    throw new ConfigError(
      `${printable(this.location)}: the store does not honour conditional writes (If-None-Match), so two writers could lose each other's commits. Upgrade the store and the AWS SDK.`,
      { reason: 'noConditionalWrites', facts: { target: this.location } },
    );
  }

  private async exists(): Promise<boolean> {
    const { Contents = [] } = await this.bucket.send('ListObjectsV2', { Prefix: this.address.prefix, MaxKeys: 1 });
    return Contents.length > 0;
  }

  /** Not every store says when an upload began. One of no known age, or of more parts than a page has, counts as new. */
  private async lastChangeOf({ Key, UploadId }: Upload, began: Date | undefined): Promise<number> {
    const page = await this.bucket.send('ListParts', { Key, UploadId }).catch(noneIfGone);
    const times = [began, ...(page?.Parts ?? []).map((part) => part.LastModified)].flatMap((time) => time ?? []);
    return times.length === 0 || page?.IsTruncated ? Infinity : Math.max(...times.map(Number));
  }
}
