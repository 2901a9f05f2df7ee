import type { RecordBatch } from '../../batch/record-batch.js';
import { ABSENT, type Vector } from '../../codec/vector.js';
import { PARENT_ID } from '../../nested/layout.js';
import { split, type ChildBatch } from '../../nested/split.js';
import { MIB } from '../../support/limits.js';
import type { Log } from '../../support/logger.js';
import { printable, show } from '../../support/text.js';
import { SpoolFile } from '../../support/spool-file.js';
import { CopyEncoder, idAt, type Encoding } from './copy/encoder.js';
import { idFieldsIn, type TableSpec } from './plan.js';
import { Rows, type ChildRows } from './rows.js';

const MAX_HELD_BYTES = 8 * MIB;

/** What a chunk keeps of some rows of a batch. */
interface Part {
  readonly start: number;
  readonly count: number;
  readonly ids: readonly Vector[];
  /** By field. Empty unless a missing field differs from a null. */
  readonly gaps: readonly (Uint8Array | undefined)[];
  /** A part with children is a whole batch. */
  readonly children: readonly Omit<ChildBatch, 'batch'>[];
}

function childRowsOf(bytes: Buffer, encoding: Encoding, parts: readonly Part[], child: number): ChildRows {
  const total = parts.reduce((sum, part) => sum + part.count, 0);
  const starts = new Int32Array(total + 1);
  let lacks: Uint8Array | undefined;
  let place = 0;
  for (const { count, children } of parts) {
    const own = children[child];
    const first = starts[place];
    for (let row = 0; row < count; row++, place++) {
      starts[place + 1] = first + own.starts[row + 1];
      if (encoding.marksLacking && own.gaps?.[row] === ABSENT) (lacks ??= new Uint8Array(total))[place] = 1;
    }
  }
  return { rows: Rows.of(bytes, starts[total], encoding.layout!.children[child].schema.fields.length), starts, lacks };
}

export function encodingOf(spec: TableSpec, logger: Log, marksLacking: boolean, server: Encoding['server']): Encoding {
  const { target, schema, layout } = spec;
  const { onUnstorable } = spec.options;
  return {
    target,
    schema,
    layout,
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

  /** Takes the bytes of the rows, and then those of each child. */
  static of([bytes, ...others]: readonly Buffer[], encoding: Encoding, parts: readonly Part[], offset: number): Chunk {
    const total = parts.reduce((sum, part) => sum + part.count, 0);
    const children = others.map((own, child) => childRowsOf(own, encoding, parts, child));
    const rows = Rows.of(bytes, total, encoding.schema.fields.length, children);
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

  /** Makes this chunk again from its `buffers` as one, which need not stay in memory meanwhile. */
  get remaker(): (bytes: Buffer) => Chunk {
    const { encoding, parts, offset } = this;
    const sizes = this.rows.buffers.map(({ length }) => length);
    return (bytes) => {
      let at = 0;
      const buffers = sizes.map((size) => bytes.subarray(at, (at += size)));
      return Chunk.of(buffers, encoding, parts, offset);
    };
  }
}

/** Encodes the batches of a frame, and gathers them into chunks. A document's children are in its own chunk. */
export async function* chunksOf(
  batches: AsyncIterable<RecordBatch> | Iterable<RecordBatch>,
  encoding: Encoding,
): AsyncGenerator<Chunk> {
  const { schema, idFields, marksLacking, layout } = encoding;
  const encoder = new CopyEncoder(encoding);
  const childEncoders = (layout?.children ?? []).map(
    (level) => new CopyEncoder({ ...encoding, schema: level.schema, arrays: level.arrays, idFields: [PARENT_ID] }),
  );
  const encoders = [encoder, ...childEncoders];
  const idColumns = idFields.map((id) => schema.fields.findIndex(({ name }) => name === id));
  const parts: Part[] = [];
  let offset = 0;
  const cut = (): Chunk => {
    const chunk = Chunk.of(
      encoders.map((each) => each.take()),
      encoding,
      parts.splice(0),
      offset,
    );
    offset += chunk.rows.count;
    return chunk;
  };
  for await (const batch of batches) {
    const flat = layout ? split(layout, batch) : { root: batch, children: [] };
    const columns = flat.root.storable().children;
    const ids = idColumns.map((column) => columns[column]);
    const gaps = marksLacking ? columns.map((column) => column.gaps) : [];
    const children = flat.children.map((child) => ({ starts: child.starts, gaps: child.gaps }));
    let start = 0;
    for (const count of encoder.add(flat.root, children.length > 0)) {
      childEncoders.forEach((each, child) => [...each.add(flat.children[child].batch, true)]);
      parts.push({ start, count, ids, gaps, children });
      start += count;
      if (encoders.some(({ isFull }) => isFull)) yield cut();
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
      size += chunk.rows.size;
      if (size <= MAX_HELD_BYTES) {
        this.held.push(chunk);
        continue;
      }
      this.file ??= await SpoolFile.open(target, 'are compared');
      await this.file.add(Buffer.concat(chunk.rows.buffers));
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
