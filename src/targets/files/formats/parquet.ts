import type { RecordBatch } from '../../../batch/record-batch.js';
import type { Schema } from '../../../schema/schema.js';
import type { EncoderHints, FileEncoder } from './encoder.js';
import { ChunkWriter } from './parquet/chunk-writer.js';
import type { Flavor } from './parquet/elements.js';
import { layoutOf, type Layout } from './parquet/layout.js';
import { footer, MAGIC, rowGroupMetadata, type Chunk } from './parquet/metadata.js';
import { shred } from './parquet/shred.js';

/** A row group ends when it reaches any of these. The first bounds our memory, and the others a reader's. */
const GROUP_HELD_BYTES = 24 * 2 ** 20;
const GROUP_UNCOMPRESSED_BYTES = 128 * 2 ** 20;
const GROUP_ROWS = 2 ** 20;
/** Rows that are taken apart at a time, few enough to stay in the processor's cache. */
const STEP_ROWS = 2048;

/** Writes pages straight from the columns' buffers, and gives out a row group at a time. */
export class ParquetEncoder implements FileEncoder {
  private readonly layout: Layout;
  /** The open row group, which has no columns until it has a row. */
  private columns: ChunkWriter[] = [];
  private groupRows = 0;
  private readonly rowGroups: Uint8Array[] = [];
  private footerBytes = 0;
  private rows = 0;
  private offset = MAGIC.length;
  private readonly ready: Uint8Array[] = [MAGIC];

  constructor(
    private readonly schema: Schema,
    private readonly flavor: Flavor = 'plain',
    private readonly hints: EncoderHints = {},
    private readonly onGroup?: (chunks: readonly Chunk[]) => void,
  ) {
    this.layout = layoutOf(schema, flavor);
  }

  get bufferedBytes(): number {
    return this.footerBytes + this.heldBytes();
  }

  encode(batch: RecordBatch): Uint8Array[] {
    const rows = batch.storable();
    for (let from = 0; from < batch.numRows;) {
      const to = Math.min(batch.numRows, from + STEP_ROWS, from + GROUP_ROWS - this.groupRows);
      if (this.groupRows === 0)
        this.columns = this.layout.leaves.map((leaf) => new ChunkWriter(leaf, this.flavor === 'table', this.hints));
      let column = 0;
      shred(this.schema, rows, from, to, (vector, entries) => this.columns[column++].add(vector, entries));
      this.groupRows += to - from;
      from = to;
      if (this.isGroupFull()) this.endGroup();
    }
    return this.rows > 0 ? this.ready.splice(0) : [];
  }

  finish(): Uint8Array[] {
    if (this.groupRows > 0) this.endGroup();
    this.footerBytes = 0;
    return [...this.ready.splice(0), ...footer(this.layout, this.rows, this.rowGroups.splice(0))];
  }

  private heldBytes(): number {
    return this.columns.reduce((sum, column) => sum + column.heldBytes, 0);
  }

  private isGroupFull(): boolean {
    return (
      this.groupRows >= GROUP_ROWS ||
      this.heldBytes() >= GROUP_HELD_BYTES ||
      this.columns.reduce((sum, column) => sum + column.uncompressedSize, 0) >= GROUP_UNCOMPRESSED_BYTES
    );
  }

  private endGroup(): void {
    const chunks = this.columns.map((column) => column.finish());
    this.onGroup?.(chunks);
    const metadata = rowGroupMetadata(chunks, this.groupRows, this.offset);
    this.rowGroups.push(metadata);
    this.footerBytes += metadata.length;
    for (const { parts, size } of chunks) {
      for (const part of parts) this.ready.push(part);
      this.offset += size;
    }
    this.rows += this.groupRows;
    this.groupRows = 0;
    this.columns = [];
  }
}
