import { RecordBatch } from '../../batch/record-batch.js';
import { decodeRows } from '../../batch/reshape.js';
import { documentsOfSequence } from '../../bson/documents.js';
import { BsonOutput } from '../../bson/output.js';
import type { StructVector } from '../../codec/types/struct.js';
import type { Schema } from '../../schema/schema.js';
import { MIB } from '../../support/limits.js';
import { SpoolFile } from '../../support/spool-file.js';

const HELD_BYTES = 16 * MIB;
const BATCH_BYTES = 4 * MIB;

/** The rows of one folder. */
interface Partition {
  bytes: number;
  /** Where each row starts in memory. */
  held: number[];
  /** The position and then the size of each piece in the spool. */
  readonly spooled: number[];
}

/** Buffers rows by partition, so that each gets one file however its rows are spread. It spills to disk. */
export class PartitionBuffer {
  bytes = 0;
  readonly partitions = new Map<string, Partition>();
  private readonly held = new BsonOutput();
  private spool: SpoolFile | undefined;
  private spooledBytes = 0;

  constructor(
    private readonly schema: Schema,
    private readonly target: string,
  ) {}

  async add(rows: StructVector, folders: readonly string[]): Promise<void> {
    const { held, partitions } = this;
    for (let row = 0; row < rows.length; row++) {
      let partition = partitions.get(folders[row]);
      if (!partition) partitions.set(folders[row], (partition = { bytes: 0, held: [], spooled: [] }));
      const start = held.length;
      rows.encodeValue(row, held);
      partition.held.push(start);
      partition.bytes += held.length - start;
      this.bytes += held.length - start;
      if (held.length >= HELD_BYTES) await this.spill();
    }
  }

  /** A folder's rows, in the order in which they came. */
  async *batches(folder: string): AsyncGenerator<RecordBatch> {
    const { held, spooled } = this.partitions.get(folder)!;
    const output = new BsonOutput();
    const take = (): RecordBatch => {
      const rows = decodeRows(this.schema, documentsOfSequence(output.written()));
      output.length = 0;
      return new RecordBatch(this.schema, rows);
    };
    for (let piece = 0; piece < spooled.length; piece += 2) {
      const at = output.claim(spooled[piece + 1]);
      await this.spool!.readInto(output.bytes.subarray(at, output.length), spooled[piece]);
      if (output.length >= BATCH_BYTES) yield take();
    }
    for (const start of held) {
      this.copyRow(start, output);
      if (output.length >= BATCH_BYTES) yield take();
    }
    if (output.length > 0) yield take();
  }

  async clear(): Promise<void> {
    const { spool } = this;
    this.spool = undefined;
    this.partitions.clear();
    this.bytes = this.spooledBytes = this.held.length = 0;
    await spool?.close();
  }

  private copyRow(start: number, output: BsonOutput): void {
    output.copy(this.held.bytes, start, start + this.held.view.getInt32(start, true));
  }

  private async spill(): Promise<void> {
    const spool = (this.spool ??= await SpoolFile.open(this.target, 'are sorted into partitions'));
    const output = new BsonOutput();
    const flush = async (): Promise<void> => {
      await spool.add(output.written());
      this.spooledBytes += output.length;
      output.length = 0;
    };
    for (const partition of this.partitions.values()) {
      for (let row = 0; row < partition.held.length;) {
        const start = output.length;
        while (row < partition.held.length && output.length < MIB) this.copyRow(partition.held[row++], output);
        partition.spooled.push(this.spooledBytes + start, output.length - start);
        if (output.length >= MIB) await flush();
      }
      partition.held = [];
    }
    await flush();
    this.held.length = 0;
  }
}
