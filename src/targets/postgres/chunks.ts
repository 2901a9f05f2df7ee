import type { RecordBatch } from '../../batch/record-batch.js';
import { ABSENT, type Vector } from '../../codec/vector.js';
import { MIB } from '../../support/limits.js';
import type { Log } from '../../support/logger.js';
import { printable, show } from '../../support/text.js';
import { SpoolFile } from '../../support/spool-file.js';
import { CopyEncoder, idAt, type Encoding } from './copy/encoder.js';
import { idFieldsIn, type TableSpec } from './plan.js';
import { Rows } from './rows.js';

const MAX_HELD_BYTES = 8 * MIB;

/** What a chunk keeps of some rows of a batch. */
interface Part {
  readonly start: number;
  readonly count: number;
  readonly ids: readonly Vector[];
  /** By field. Empty unless a missing field differs from a null. */
  readonly gaps: readonly (Uint8Array | undefined)[];
}

export function encodingOf(spec: TableSpec, logger: Log, marksLacking: boolean, server: Encoding['server']): Encoding {
  const { target, schema } = spec;
  const { onUnstorable } = spec.options;
  return {
    target,
    schema,
    logger,
    server,
    marksLacking,
    onUnstorable,
    idFields: idFieldsIn(spec),
    subtypes: new Map(),
  };
}

/** The rows that go to the server at once. They are kept until it has taken them, so a frame is never read twice. */
export class Chunk {
  private constructor(
    readonly rows: Rows,
    readonly encoding: Encoding,
    private readonly parts: readonly Part[],
    /** How many rows of the frame came before. */
    readonly offset: number,
  ) {}

  static of(bytes: Buffer, encoding: Encoding, parts: readonly Part[], offset: number): Chunk {
    const total = parts.reduce((sum, part) => sum + part.count, 0);
    const rows = Rows.of(bytes, total, encoding.schema.fields.length);
    let first = 0;
    for (const { start, count, gaps } of parts) {
      gaps.forEach((own, column) => {
        for (let row = 0; own && row < count; row++)
          if (own[start + row] === ABSENT) rows.markLacking(first + row, column);
      });
      first += count;
    }
    return new Chunk(rows, encoding, parts, offset);
  }

  /** The rows at some places, which they keep. */
  pick(keeps: (place: number) => boolean): Chunk {
    const chosen = this.rows.pick((row) => keeps(this.rows.places[row]));
    return new Chunk(chosen, this.encoding, this.parts, this.offset);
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
    return (bytes) => Chunk.of(bytes, encoding, parts, offset);
  }
}

/** Encodes batches, and gathers them into chunks. */
export async function* chunksOf(
  batches: AsyncIterable<RecordBatch> | Iterable<RecordBatch>,
  encoding: Encoding,
): AsyncGenerator<Chunk> {
  const { schema, idFields, marksLacking } = encoding;
  const encoder = new CopyEncoder(encoding);
  const idColumns = idFields.map((id) => schema.fields.findIndex(({ name }) => name === id));
  const parts: Part[] = [];
  let offset = 0;
  const cut = (): Chunk => {
    const chunk = Chunk.of(encoder.take(), encoding, parts.splice(0), offset);
    offset += chunk.rows.count;
    return chunk;
  };
  for await (const batch of batches) {
    const { children } = batch.storable();
    const ids = idColumns.map((column) => children[column]);
    const gaps = marksLacking ? children.map((child) => child.gaps) : [];
    let start = 0;
    for (const count of encoder.add(batch)) {
      parts.push({ start, count, ids, gaps });
      start += count;
      if (encoder.isFull) yield cut();
    }
  }
  if (parts.length > 0) yield cut();
}

/** The chunks of a repair. All but the first few wait in a temporary file. */
export class HeldChunks {
  private readonly held: Chunk[] = [];
  private readonly remakers: Chunk['remaker'][] = [];
  private file: SpoolFile | undefined;

  async fill(chunks: AsyncIterable<Chunk>, target: string): Promise<void> {
    let size = 0;
    for await (const chunk of chunks) {
      size += chunk.rows.bytes.length;
      if (size <= MAX_HELD_BYTES) {
        this.held.push(chunk);
        continue;
      }
      this.file ??= await SpoolFile.open(target, 'are compared');
      await this.file.add(chunk.rows.bytes);
      this.remakers.push(chunk.remaker);
    }
  }

  /** The rows at these places in the frame. */
  async *at(places: ReadonlySet<number>): AsyncGenerator<Chunk> {
    for await (const chunk of this.all()) {
      const part = chunk.pick((place) => places.has(chunk.offset + place));
      if (part.rows.count > 0) yield part;
    }
  }

  private async *all(): AsyncGenerator<Chunk> {
    while (this.held.length > 0) yield this.held.shift()!;
    for await (const bytes of this.file ?? []) yield this.remakers.shift()!(bytes);
  }

  async close(): Promise<void> {
    await this.file?.close();
  }
}
