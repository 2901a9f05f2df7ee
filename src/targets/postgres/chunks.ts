import type { RecordBatch } from '../../batch/record-batch.js';
import { ABSENT, type Vector } from '../../codec/vector.js';
import type { Schema } from '../../schema/schema.js';
import { MIB } from '../../support/limits.js';
import type { Log } from '../../support/logger.js';
import { printable, show } from '../../support/text.js';
import { SpoolFile } from '../spool-file.js';
import { COPY_HEADER, COPY_TRAILER, CopyEncoder, idAt } from './copy/encoder.js';
import { idFieldsIn, type TableSpec } from './plan.js';
import { countRows, Rows } from './rows.js';

/** The first chunk is small, so that the server starts soon. */
const FIRST_BYTES = MIB / 2;
const MAX_BYTES = 8 * MIB;

/** What a chunk keeps of some rows of a batch. */
interface Part {
  readonly start: number;
  readonly count: number;
  readonly ids: readonly Vector[];
  /** By field. Empty unless a missing field differs from a null. */
  readonly gaps: readonly (Uint8Array | undefined)[];
}

export interface Encoding {
  readonly target: string;
  readonly schema: Schema;
  readonly idFields: readonly string[];
  readonly onUnstorable: 'error' | 'replace';
  readonly logger: Log;
  /** Whether `Rows.lacks` is to tell a missing field from a null. */
  readonly marksLacking?: boolean;
}

export function encodingOf(spec: TableSpec, logger: Log, marksLacking: boolean): Encoding {
  const { target, schema, options } = spec;
  return { target, schema, logger, marksLacking, idFields: idFieldsIn(spec), onUnstorable: options.onUnstorable };
}

/** The rows that go to the server at once. They are kept until it has taken them, so a frame is never read twice. */
export class Chunk {
  readonly rows: Rows;

  constructor(
    bytes: Buffer,
    private readonly encoding: Encoding,
    private readonly parts: readonly Part[],
    /** How many rows of the frame came before. */
    readonly offset: number,
    chosen?: Rows,
  ) {
    if (chosen) {
      this.rows = chosen;
      return;
    }
    const count = parts.reduce((sum, part) => sum + part.count, 0);
    this.rows = Rows.of(bytes, count, encoding.schema.fields.length);
    let first = 0;
    for (const part of parts) {
      part.gaps.forEach((gaps, column) => {
        if (!gaps) return;
        for (let row = 0; row < part.count; row++)
          if (gaps[part.start + row] === ABSENT) this.rows.markLacking(first + row, column);
      });
      first += part.count;
    }
  }

  /** The rows at some places, which they keep. */
  pick(keeps: (place: number) => boolean): Chunk {
    const { rows, encoding, parts, offset } = this;
    return new Chunk(
      rows.bytes,
      encoding,
      parts,
      offset,
      rows.pick((row) => keeps(rows.places[row])),
    );
  }

  /** The value of each id field. */
  idsAt(place: number): unknown[] {
    for (const { start, count, ids } of this.parts) {
      if (place < count) return ids.map((vector) => idAt(vector, start + place));
      place -= count;
    }
    return [];
  }

  nameOf(place: number): string {
    const ids = this.idsAt(place);
    if (ids.every((id) => id === undefined || id === null)) return `row ${this.offset + place + 1} of the frame`;
    return `the row with ${this.encoding.idFields.map((name, i) => `${printable(name)} ${show(ids[i])}`).join(' and ')}`;
  }

  /** The place of the first row with an id field that is null or missing, or -1. `nullIsId` passes a null that has a text. */
  findWithoutId(columns: readonly number[], nullIsId: boolean): number {
    const { rows } = this;
    let first = 0;
    for (const { start, count, ids } of this.parts) {
      for (const [i, vector] of ids.entries()) {
        for (let row = 0; vector.gaps && row < count; row++) {
          if (!vector.isGap(start + row)) continue;
          const chosen = rows.places.indexOf(first + row);
          if (chosen < 0) continue;
          if (!nullIsId || rows.lengthAt(rows.startOf(chosen, columns[i])) < 0) return first + row;
        }
      }
      first += count;
    }
    return -1;
  }

  /** Makes this chunk again from its bytes, which need not stay in memory meanwhile. */
  get remaker(): (bytes: Buffer) => Chunk {
    const { encoding, parts, offset } = this;
    return (bytes) => new Chunk(bytes, encoding, parts, offset);
  }
}

/** Encodes batches, and gathers them into chunks. */
export async function* chunksOf(
  batches: AsyncIterable<RecordBatch> | Iterable<RecordBatch>,
  encoding: Encoding,
): AsyncGenerator<Chunk> {
  const { schema, idFields, marksLacking } = encoding;
  const encoder = new CopyEncoder(schema, encoding);
  const idColumns = idFields.map((id) => schema.fields.findIndex(({ name }) => name === id));
  const pieces: Buffer[] = [];
  const parts: Part[] = [];
  let size = 0;
  let limit = FIRST_BYTES;
  let offset = 0;
  const cut = (): Chunk => {
    const chunk = new Chunk(
      Buffer.concat([COPY_HEADER, ...pieces.splice(0), COPY_TRAILER]),
      encoding,
      parts.splice(0),
      offset,
    );
    size = 0;
    limit = Math.min(2 * limit, MAX_BYTES);
    offset += chunk.rows.count;
    return chunk;
  };
  for await (const batch of batches) {
    const { children } = batch.storable();
    const ids = idColumns.map((column) => children[column]);
    const gaps = marksLacking ? children.map((child) => child.gaps) : [];
    let start = 0;
    for (const piece of encoder.chunks(batch)) {
      const count = countRows(piece, children.length);
      pieces.push(piece);
      parts.push({ start, count, ids, gaps });
      start += count;
      size += piece.length;
      if (size >= limit) yield cut();
    }
  }
  if (parts.length > 0) yield cut();
}

/** The chunks of a repair. All but the first few wait in a temporary file. */
export class HeldChunks implements AsyncIterable<Chunk> {
  private readonly held: Chunk[] = [];
  private readonly remakers: Chunk['remaker'][] = [];
  private file: SpoolFile | undefined;

  async fill(chunks: AsyncIterable<Chunk>, target: string): Promise<void> {
    let size = 0;
    for await (const chunk of chunks) {
      size += chunk.rows.bytes.length;
      if (size <= MAX_BYTES) {
        this.held.push(chunk);
        continue;
      }
      this.file ??= await SpoolFile.open(target, 'are compared');
      await this.file.add(chunk.rows.bytes);
      this.remakers.push(chunk.remaker);
    }
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Chunk> {
    while (this.held.length > 0) yield this.held.shift()!;
    for await (const bytes of this.file ?? []) yield this.remakers.shift()!(bytes);
  }

  async close(): Promise<void> {
    await this.file?.close();
  }
}
