import { posix } from 'node:path';
import type { S3Address } from './s3-address.js';
import { Bucket, type Upload } from './s3-bucket.js';
import { isUnmet, isUnsupported, noneIfGone, s3Failure, statusOf } from './s3-errors.js';
import { NO_SUCH_ETAG, S3Markers } from './s3-markers.js';
import { FileUpload, PartQueue } from './s3-upload.js';
import { ABANDONED_AFTER_MS, METADATA_FOLDER, type FilePart, type Marker, type Storage } from './storage.js';

const OUR_FILE = /(^|\/)part-[0-9a-f]+-[^/]*\.(parquet|jsonl|arrow)$/;
/** Consoles and Hadoop make empty objects that stand for folders. */
const NO_DATA = /(^|\/)[_.]|(^|\/|_\$folder\$)$/;

/** The keys under a prefix. An object appears whole by itself, and an unfinished write is a multipart upload. */
export class S3Folder implements Storage {
  readonly location: string;
  private readonly markerStore: S3Markers;
  private readonly parts = new PartQueue();

  static at(address: S3Address, s3: object | undefined): Storage {
    return new S3Folder(address, new Bucket(address.bucket, s3), '');
  }

  private constructor(
    private readonly address: S3Address,
    private readonly bucket: Bucket,
    markerPrefix: string,
  ) {
    this.location = address.url;
    this.markerStore = new S3Markers(bucket, address.prefix + markerPrefix, address.url);
  }

  withMetadataFolder(): Storage {
    return new S3Folder(this.address, this.bucket, `${METADATA_FOLDER}/`);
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

  async read(name: string, { from, length }: FilePart): Promise<Uint8Array | undefined> {
    const Range = from === 'start' ? `bytes=0-${length - 1}` : `bytes=-${length}`;
    try {
      return await (await this.bucket.send('GetObject', { Key: this.keyOf(name), Range })).Body!.transformToByteArray();
    } catch (error) {
      // No range fits an empty file.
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

  remove(names: readonly string[]): Promise<void> {
    return this.bucket.remove(names.map((name) => this.keyOf(name)));
  }

  async discardUnfinished(prefix: string): Promise<void> {
    for (const upload of await this.bucket.uploads(this.address.prefix))
      if (posix.basename(upload.Key).startsWith(prefix)) await this.bucket.abort(upload);
  }

  markers(): Promise<Marker[]> {
    return this.markerStore.all();
  }

  placeMarker(marker: Marker): Promise<void> {
    return this.markerStore.place(marker);
  }

  claimMarker(marker: Marker, state: string): Promise<boolean> {
    return this.markerStore.claim(marker, state);
  }

  removeMarker(marker: Marker): Promise<void> {
    return this.markerStore.remove(marker);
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
