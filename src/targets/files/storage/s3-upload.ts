import { randomUUID } from 'node:crypto';
import { MIB } from '../../../support/limits.js';
import type { Bucket, Upload } from './s3-bucket.js';
import { isGone, noneIfGone } from './s3-errors.js';

const MAX_PARTS = 10_000;
const MAX_PARTS_UNDER_WAY = 4;

/** Starts at S3's minimum and doubles every thousand parts, so that the 10,000 that S3 allows hold nearly 5 TiB. */
export function partSize(index: number): number {
  if (index >= MAX_PARTS) throw new Error('the file needs more than the 10,000 parts that S3 allows');
  return 5 * MIB * 2 ** Math.floor(index / 1000);
}

/** Bounds the parts that a folder's files have under way together, and keeps their buffers for the next. */
export class PartQueue {
  private readonly underWay = new Set<Promise<void>>();
  private spares: Buffer[] = [];

  spare(size: number): Buffer | undefined {
    return this.spares.at(-1)?.length === size ? this.spares.pop() : undefined;
  }

  /** Returns once `send`, which must not fail, has been called. */
  async start(buffer: Buffer, send: () => Promise<void>): Promise<void> {
    while (this.underWay.size >= MAX_PARTS_UNDER_WAY) await Promise.race(this.underWay);
    const sending = send().then(() => {
      this.underWay.delete(sending);
      this.spares = [...this.spares, buffer].slice(-MAX_PARTS_UNDER_WAY);
    });
    this.underWay.add(sending);
  }

  release(): void {
    if (this.underWay.size === 0) this.spares = [];
  }
}

/** One file on its way to S3: a single PUT if it fits in a part, else a multipart upload. It is unseen until `finish`. */
export class FileUpload {
  private buffer: Buffer = Buffer.alloc(0);
  private filled = 0;
  private upload: Upload | undefined;
  private readonly token = randomUUID();
  private readonly sent: Promise<void>[] = [];
  private readonly parts: { PartNumber: number; ETag: string | undefined }[] = [];
  private fault: { readonly cause: unknown } | undefined;

  constructor(
    private readonly bucket: Bucket,
    private readonly key: string,
    private readonly queue: PartQueue,
  ) {}

  async add(chunk: Uint8Array): Promise<void> {
    for (let rest = chunk; rest.length > 0;) {
      if (this.filled === partSize(this.sent.length)) await this.sendPart();
      const size = partSize(this.sent.length);
      const piece = rest.subarray(0, size - this.filled);
      this.reserve(this.filled + piece.length, size);
      this.buffer.set(piece, this.filled);
      this.filled += piece.length;
      rest = rest.subarray(piece.length);
    }
  }

  async finish(): Promise<void> {
    const { bucket, key: Key } = this;
    if (!this.upload) return void (await bucket.send('PutObject', { Key, Body: this.buffer.subarray(0, this.filled) }));
    await this.sendPart();
    await Promise.all(this.sent);
    this.queue.release();
    if (this.fault) throw this.fault.cause;
    try {
      await bucket.send('CompleteMultipartUpload', { ...this.upload, MultipartUpload: { Parts: this.parts } });
    } catch (error) {
      // The SDK repeats a request whose answer was lost, and the upload is gone by then.
      const file = isGone(error) ? await bucket.send('HeadObject', { Key }).catch(noneIfGone) : undefined;
      if (file?.Metadata?.upload !== this.token) throw error;
    }
  }

  async abort(): Promise<void> {
    // A part that arrives after the abort would be kept, and billed.
    await Promise.all(this.sent);
    this.queue.release();
    if (this.upload) await this.bucket.abort(this.upload);
  }

  /** Most files of a partitioned write are far smaller than a part, so the first buffer grows as it is needed. */
  private reserve(needed: number, size: number): void {
    if (needed <= this.buffer.length) return;
    const larger = this.upload
      ? (this.queue.spare(size) ?? Buffer.allocUnsafe(size))
      : Buffer.allocUnsafe(Math.min(size, 2 * needed));
    this.buffer.copy(larger, 0, 0, this.filled);
    this.buffer = larger;
  }

  private async sendPart(): Promise<void> {
    if (this.fault) throw this.fault.cause;
    const { bucket, buffer, key: Key } = this;
    if (!this.upload) {
      const { UploadId } = await bucket.send('CreateMultipartUpload', { Key, Metadata: { upload: this.token } });
      this.upload = { Key, UploadId: UploadId! };
    }
    const { upload } = this;
    const index = this.sent.length;
    const Body = buffer.subarray(0, this.filled);
    this.buffer = Buffer.alloc(0);
    this.filled = 0;
    await this.queue.start(buffer, () => {
      const PartNumber = index + 1;
      return (this.sent[index] = bucket.send('UploadPart', { ...upload, PartNumber, Body }).then(
        ({ ETag }) => void (this.parts[index] = { PartNumber, ETag }),
        (cause: unknown) => void (this.fault ??= { cause }),
      ));
    });
  }
}
