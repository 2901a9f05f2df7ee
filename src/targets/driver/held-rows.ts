import { RecordBatch } from '../../batch/record-batch.js';
import { decodeRows, encodeRows } from '../../batch/reshape.js';
import { documentsOfSequence } from '../../bson/documents.js';
import { Vector } from '../../codec/vector.js';
import type { Schema } from '../../schema/schema.js';
import { MIB } from '../../support/limits.js';
import { isObject } from '../../support/options.js';
import { SpoolFile } from '../../support/spool-file.js';

const MAX_MEMORY = 16 * MIB;

/** The size of the buffers of a vector, or of a part of one. */
function sizeOf(part: unknown, seen: Set<ArrayBufferLike> = new Set()): number {
  if (ArrayBuffer.isView(part)) return seen.has(part.buffer) ? 0 : seen.add(part.buffer) && part.byteLength;
  const isContainer = part instanceof Vector || Array.isArray(part) || (isObject(part) && part.constructor === Object);
  return isContainer ? Object.values(part).reduce((sum: number, each) => sum + sizeOf(each, seen), 0) : 0;
}

/** The rows of a window while they wait for its deletes: the first in memory, and the rest in a temporary file. */
export class HeldRows implements AsyncIterable<RecordBatch> {
  private readonly inMemory: RecordBatch[] = [];
  private file: SpoolFile | undefined;

  constructor(
    private readonly unread: AsyncGenerator<RecordBatch>,
    private readonly schema: Schema,
    private readonly target: string,
  ) {}

  /** Reads until memory is full. True if that was all. */
  async fillMemory(): Promise<boolean> {
    for (let size = 0; size < MAX_MEMORY;) {
      const next = await this.unread.next();
      if (next.done) return true;
      this.inMemory.push(next.value);
      size += sizeOf(next.value.vector);
    }
    return false;
  }

  async spoolRest(): Promise<void> {
    for await (const batch of this.unread) {
      const { input } = encodeRows(batch.storable(), new Array(batch.numRows).keys());
      this.file ??= await SpoolFile.open(this.target, 'wait for the deletes');
      await this.file.add(input.bytes);
    }
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<RecordBatch> {
    const { schema } = this;
    while (this.inMemory.length > 0) yield this.inMemory.shift()!;
    for await (const bytes of this.file ?? [])
      yield new RecordBatch(schema, decodeRows(schema, documentsOfSequence(bytes)));
    yield* this.unread;
  }

  async close(): Promise<void> {
    await this.file?.close();
    // Not awaited: a read that a failed write has left waiting ends only when its batch comes.
    this.unread.return(undefined).catch(() => {});
  }
}
