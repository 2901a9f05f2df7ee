import type { Digest } from '../bson/digest.js';
import { BsonInput } from '../bson/input.js';
import { BsonOutput } from '../bson/output.js';
import type { Span } from '../bson/values.js';
import { keyAt, type IdKey } from '../bson/ids.js';
import { MIB } from '../support/limits.js';
import { SpoolFile } from '../support/spool-file.js';

const HELD_BYTES = MIB;
/** So many ids fit into one query. */
const MAX_IDS = 10_000;
const MAX_ID_BYTES = 4 * MIB;
/** An entry is its bucket, two words of digest, and the size, the tag and the bytes of its id. */
const AT = { high: 4, low: 8, size: 12, tag: 16, id: 17 };
/** The ids that share a bucket with a suspect stay in memory until both sides' digests have cancelled out. */
const MAX_OPEN_BYTES = 32 * MIB;
const BYTES_PER_OPEN_ID = 128;

/** The id and the digest of each row in the checksums, so that a few suspects can be named without a second read. */
export class DigestLog {
  private readonly held = new BsonOutput();
  private file: SpoolFile | undefined;
  private isWhole = true;

  constructor(private readonly target: string) {}

  add(bucket: number, input: BsonInput, { tag, at, end }: Span, { high, low }: Digest, sign: number): void {
    if (!this.isWhole) return;
    const { held } = this;
    held.int32(bucket);
    held.int32((sign * high) | 0);
    held.int32((sign * low) | 0);
    held.int32(end - at);
    held.byte(tag);
    held.copy(input.bytes, at, end);
  }

  /** To be called after every few thousand calls of `add`. */
  async spillIfFull(): Promise<void> {
    if (this.held.length < HELD_BYTES) return;
    try {
      this.file ??= await SpoolFile.open(this.target, 'are compared');
      await this.file.add(this.held.toInput().bytes);
    } catch {
      // Without room on disk, the second read finds the same rows.
      this.isWhole = false;
      await this.close();
    }
    this.held.length = 0;
  }

  /** The ids whose rows are not the same on both sides. Undefined if they are too many to ask for. */
  async differingIds(differs: (bucket: number) => boolean): Promise<IdKey[] | undefined> {
    if (!this.isWhole) return undefined;
    const open = new Map<IdKey, [high: number, low: number]>();
    let bytes = 0;
    for await (const input of this.pieces()) {
      const { view } = input;
      for (let at = 0, end; at < input.bytes.length; at = end) {
        end = at + AT.id + view.getInt32(at + AT.size, true);
        if (!differs(view.getInt32(at, true))) continue;
        const key = keyAt(input, { tag: input.bytes[at + AT.tag], at: at + AT.id, end });
        const sums = open.get(key) ?? [0, 0];
        sums[0] = (sums[0] + view.getInt32(at + AT.high, true)) | 0;
        sums[1] = (sums[1] + view.getInt32(at + AT.low, true)) | 0;
        const before = open.size;
        if (sums[0] === 0 && sums[1] === 0) open.delete(key);
        else open.set(key, sums);
        bytes += (open.size - before) * (key.length + BYTES_PER_OPEN_ID);
        if (bytes > MAX_OPEN_BYTES) return undefined;
      }
    }
    const fits = open.size <= MAX_IDS && bytes - open.size * BYTES_PER_OPEN_ID <= MAX_ID_BYTES;
    return fits ? [...open.keys()] : undefined;
  }

  async close(): Promise<void> {
    const { file } = this;
    this.file = undefined;
    await file?.close();
  }

  private async *pieces(): AsyncGenerator<BsonInput> {
    for await (const bytes of this.file ?? []) yield new BsonInput(bytes);
    yield this.held.toInput();
  }
}
