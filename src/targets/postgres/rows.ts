import { COPY_HEADER, COPY_TRAILER } from './copy/encoder.js';

/** The rows that some documents have in one child table. Both arrays go by a document's place. */
export interface ChildRows {
  readonly rows: Rows;
  /** Those of the document at place i reach from `starts[i]` to `starts[i + 1]`. */
  readonly starts: Int32Array;
  /** For an update: 1 where the document lacks the field that holds the array, and so keeps the rows that it has. */
  readonly lacks: Uint8Array | undefined;
}

/** Encoded rows, or a choice of them. A cell is a length of four bytes, -1 for null, and that many bytes. */
export class Rows {
  /** False spares a look at each row. */
  private mayLack = false;

  private constructor(
    readonly bytes: Buffer,
    readonly width: number,
    /** Where each cell starts, row after row. For a field that its row lacks, the complement of that. */
    private readonly cells: Int32Array,
    /** The place of each row among those of `bytes`. */
    readonly places: Int32Array,
    private readonly isWhole: boolean,
    /** Of all rows of `bytes`, for each child of the layout. */
    readonly children: readonly ChildRows[],
  ) {}

  /** `bytes` is the whole input of a binary `COPY`. */
  static of(bytes: Buffer, count: number, width: number, children: readonly ChildRows[] = []): Rows {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const [cells, places] = [new Int32Array(count * width), new Int32Array(count)];
    for (let row = 0, cell = 0, at = COPY_HEADER.length; row < count; row++) {
      places[row] = row;
      at += 2;
      for (let column = 0; column < width; column++) {
        cells[cell++] = at;
        at += 4 + Math.max(0, view.getInt32(at));
      }
    }
    return new Rows(bytes, width, cells, places, true, children);
  }

  get count(): number {
    return this.places.length;
  }

  /** The bytes that they and their children keep in use. */
  get buffers(): Buffer[] {
    return [this.bytes, ...this.children.map(({ rows }) => rows.bytes)];
  }

  get size(): number {
    return this.buffers.reduce((sum, { length }) => sum + length, 0);
  }

  startOf(row: number, column: number): number {
    const cell = this.cells[row * this.width + column];
    return cell < 0 ? ~cell : cell;
  }

  /** -1 for null. */
  lengthAt(start: number): number {
    const { bytes } = this;
    return (bytes[start] << 24) | (bytes[start + 1] << 16) | (bytes[start + 2] << 8) | bytes[start + 3];
  }

  endOf(start: number): number {
    return start + 4 + Math.max(0, this.lengthAt(start));
  }

  /** Equal for rows that have the same bytes in these columns. */
  keyOf(row: number, columns: readonly number[]): string {
    const starts = columns.map((column) => this.startOf(row, column));
    return starts.map((start) => this.bytes.toString('latin1', start, this.endOf(start))).join('');
  }

  lacks(row: number, column: number): boolean {
    return this.cells[row * this.width + column] < 0;
  }

  anyLacks(column: number): boolean {
    for (let row = 0; this.mayLack && row < this.count; row++) if (this.lacks(row, column)) return true;
    return false;
  }

  markLacking(row: number, column: number): void {
    this.mayLack = true;
    this.cells[row * this.width + column] = ~this.startOf(row, column);
  }

  /** Gives a row the cells that it lacks from another. */
  fillFrom(row: number, other: number): void {
    const { cells, width } = this;
    for (let column = 0; column < width; column++)
      if (this.lacks(row, column)) cells[row * width + column] = cells[other * width + column];
  }

  /** A copy that shares only the bytes. */
  pick(keeps: (row: number) => boolean): Rows {
    const { width } = this;
    const chosen = this.places.map((_, row) => row).filter(keeps);
    const cells = new Int32Array(chosen.length * width);
    chosen.forEach((row, i) => {
      for (let column = 0; column < width; column++) cells[i * width + column] = this.cells[row * width + column];
    });
    const places = chosen.map((row) => this.places[row]);
    const picked = new Rows(this.bytes, width, cells, places, false, this.children);
    picked.mayLack = this.mayLack;
    return picked;
  }

  /** The input of a binary `COPY`. */
  toCopy(): Buffer {
    if (this.isWhole) return this.bytes;
    // No cell is in two rows.
    const output = Buffer.allocUnsafe(this.bytes.length);
    let at = copyBytes(COPY_HEADER, 0, COPY_HEADER.length, output, 0);
    for (let row = 0; row < this.count; row++) {
      at = output.writeInt16BE(this.width, at);
      for (let column = 0; column < this.width; column++) {
        const start = this.startOf(row, column);
        at = copyBytes(this.bytes, start, this.endOf(start), output, at);
      }
    }
    return output.subarray(0, copyBytes(COPY_TRAILER, 0, COPY_TRAILER.length, output, at));
  }
}

/** Gives the end of the copy. */
export function copyBytes(from: Buffer, start: number, end: number, to: Buffer, at: number): number {
  // For a few bytes, a call into the runtime costs more than a loop.
  if (end - start > 64) return at + from.copy(to, at, start, end);
  for (let i = start; i < end; i++) to[at++] = from[i];
  return at;
}
