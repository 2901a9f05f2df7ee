/** Roaring bitmaps group positions by all but their last 16 bits. Such a group is a container. */
const CONTAINER_ROWS = 2 ** 16;
const CONTAINER_BYTES = CONTAINER_ROWS / 8;
/** A container of more positions is stored as bits. */
const MAX_ARRAY_SIZE = 4096;
const COOKIE = 12346;
const COOKIE_WITH_RUNS = 12347;
/** A bitmap with runs has no table of offsets if it has fewer containers. */
const MIN_CONTAINERS_FOR_OFFSETS = 4;

interface Container {
  readonly bits: Int32Array;
  size: number;
}

/** Positions of rows in one file, from 0 to below 2^32. It takes at most a bit for each row of the file. */
export class RowSet implements Iterable<number> {
  private readonly containers: (Container | undefined)[] = [];
  private count = 0;

  constructor(rows: Iterable<number> = []) {
    this.addAll(rows);
  }

  get size(): number {
    return this.count;
  }

  has(row: number): boolean {
    const container = this.containers[row >>> 16];
    return container !== undefined && (container.bits[(row & 0xffff) >>> 5] & (1 << row)) !== 0;
  }

  add(row: number): this {
    if (this.has(row)) return this;
    const container = (this.containers[row >>> 16] ??= { bits: new Int32Array(CONTAINER_BYTES / 4), size: 0 });
    container.bits[(row & 0xffff) >>> 5] |= 1 << row;
    container.size++;
    this.count++;
    return this;
  }

  addAll(rows: Iterable<number>): this {
    for (const row of rows) this.add(row);
    return this;
  }

  /** A new set, of these rows and those. */
  union(rows: Iterable<number>): RowSet {
    const copy = new RowSet();
    for (const [key, { bits, size }] of this.filled()) copy.containers[key] = { bits: bits.slice(), size };
    copy.count = this.count;
    return copy.addAll(rows);
  }

  /** In ascending order. */
  *[Symbol.iterator](): Iterator<number> {
    for (const [key, container] of this.filled())
      for (const low of positionsIn(container)) yield key * CONTAINER_ROWS + low;
  }

  /** As a portable 64-bit Roaring bitmap, which the deletion vectors of Delta and Iceberg hold. */
  toBytes(): Buffer {
    const filled = this.filled();
    if (filled.length === 0) return Buffer.alloc(8);
    const lengthOf = ({ size }: Container): number => (size > MAX_ARRAY_SIZE ? CONTAINER_BYTES : 2 * size);
    let at = 8 + 8 * filled.length;
    const bytes = Buffer.alloc(filled.reduce((sum, [, container]) => sum + lengthOf(container), 12 + at));
    // One 32-bit bitmap, whose key is 0.
    bytes.writeUInt32LE(1);
    const bitmap = bytes.subarray(12);
    bitmap.writeUInt32LE(COOKIE);
    bitmap.writeUInt32LE(filled.length, 4);
    for (const [index, [key, container]] of filled.entries()) {
      bitmap.writeUInt16LE(key, 8 + 4 * index);
      bitmap.writeUInt16LE(container.size - 1, 10 + 4 * index);
      bitmap.writeUInt32LE(at, 8 + 4 * (filled.length + index));
      if (container.size > MAX_ARRAY_SIZE) for (const word of container.bits) at = bitmap.writeInt32LE(word, at);
      else for (const low of positionsIn(container)) at = bitmap.writeUInt16LE(low, at);
    }
    return bytes;
  }

  /** Throws if the bytes are no such bitmap. */
  static fromBytes(bytes: Buffer): RowSet {
    const rows = new RowSet();
    const bitmaps = bytes.readBigUInt64LE();
    if (bitmaps === 0n) return rows;
    if (bitmaps > 1n || bytes.readUInt32LE(8) !== 0) throw new RangeError('it has a row number of over 32 bits');
    rows.addBitmap(bytes.subarray(12));
    return rows;
  }

  private addBitmap(bytes: Buffer): void {
    const hasRuns = bytes.readUInt16LE() === COOKIE_WITH_RUNS;
    if (!hasRuns && bytes.readUInt32LE() !== COOKIE) throw new RangeError('it is no Roaring bitmap');
    const count = hasRuns ? bytes.readUInt16LE(2) + 1 : bytes.readUInt32LE(4);
    const header = hasRuns ? 4 + Math.ceil(count / 8) : 8;
    let at = header + (hasRuns && count < MIN_CONTAINERS_FOR_OFFSETS ? 4 : 8) * count;
    const next = (): number => bytes.readUInt16LE((at += 2) - 2);
    for (let index = 0; index < count; index++) {
      const first = bytes.readUInt16LE(header + 4 * index) * CONTAINER_ROWS;
      const size = bytes.readUInt16LE(header + 4 * index + 2) + 1;
      if (hasRuns && bytes[4 + (index >>> 3)] & (1 << (index & 7))) {
        for (let runs = next(); runs > 0; runs--) {
          const start = first + next();
          for (let row = start + next(); row >= start; row--) this.add(row);
        }
      } else if (size > MAX_ARRAY_SIZE) {
        for (let row = first; row < first + CONTAINER_ROWS; row += 16)
          for (let word = next(); word !== 0; word &= word - 1) this.add(row + lowestBit(word));
      } else {
        for (let left = size; left > 0; left--) this.add(first + next());
      }
    }
  }

  private filled(): [key: number, container: Container][] {
    return this.containers.flatMap((container, key) => (container ? [[key, container] as [number, Container]] : []));
  }
}

function lowestBit(word: number): number {
  return 31 - Math.clz32(word & -word);
}

function positionsIn({ bits, size }: Container): Uint16Array {
  const positions = new Uint16Array(size);
  for (let index = 0, found = 0; found < size; index++)
    for (let word = bits[index]; word !== 0; word &= word - 1) positions[found++] = 32 * index + lowestBit(word);
  return positions;
}
