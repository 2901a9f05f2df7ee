import type { PlannedColumn } from './plan.js';
import { copyBytes, type Rows } from './rows.js';

const [BOOL, BYTEA, INT4] = [16, 17, 23];
/** Dimensions, flags and the type of the items; then, unless it is empty, their number and the first index. */
const [EMPTY_HEADER, ARRAY_HEADER] = [12, 20];

/** An array in binary form. `fill` writes the items from `at` on. */
function binaryArray(oid: number, count: number, size: number, fill: (output: Buffer, at: number) => void): Buffer {
  const output = Buffer.allocUnsafe(ARRAY_HEADER + size);
  [1, 0, oid, count, 1].forEach((word, i) => output.writeInt32BE(word, 4 * i));
  fill(output, ARRAY_HEADER);
  return output;
}

function flags(count: number, isSet: (row: number) => boolean): Buffer {
  return binaryArray(BOOL, count, 5 * count, (output, at) => {
    for (let row = 0; row < count; row++) at = output.writeUInt8(Number(isSet(row)), output.writeInt32BE(1, at));
  });
}

/** Rows as a relation `s`, which a statement can read. */
export interface Staged {
  /** What follows `FROM`. */
  readonly from: string;
  /** SQL for a field's value, as its column is to get it. */
  value(column: PlannedColumn): string;
  /** SQL that says whether a row lacks the field. Undefined if none does. */
  lacks(column: PlannedColumn): string | undefined;
}

/**
 * Rows as a relation `s` that a statement can read, with each row's index in `s.n`. Each column goes as one binary array
 * among the parameters. Unlike a temporary table, that needs no privilege and leaves nothing in the catalog.
 */
export class Stage implements Staged {
  /** The parameters of the statement. Take them, and `from`, after the last call of a method. */
  readonly values: Buffer[] = [];
  private readonly outputs = new Map<string, string>();
  private readonly joins: string[] = [];

  constructor(private readonly rows: Rows) {}

  get from(): string {
    // Functions in a select list run in step, and unlike those in FROM they store nothing.
    const outputs = [
      `generate_series(0, ${this.rows.count - 1}) as n`,
      ...[...this.outputs].map(([name, sql]) => `${sql} as ${name}`),
    ];
    return [`(select ${outputs.join(', ')}) s`, ...this.joins].join(' ');
  }

  /** SQL for a field's value, in the type that we send. */
  sent({ index, sent }: PlannedColumn): string {
    const name = `c${index}`;
    if (!this.outputs.has(name)) {
      const { rows } = this;
      if (sent.isArray) {
        const isPresent = (row: number): boolean => rows.lengthAt(rows.startOf(row, index)) >= 0;
        this.unnest(name, flags(rows.count, isPresent), 'bool');
        this.joinItems(index, sent.oid, sent.name);
      } else this.unnest(name, this.scalars(index, sent.oid), sent.name);
    }
    return sent.isArray ? `(case when s.${name} then coalesce(a${index}.items, '{}') end)` : `s.${name}`;
  }

  /** A relation `s` with these fields as `c0`, `c1` and so on, which is what a `Form` reads. */
  asColumns(columns: readonly PlannedColumn[]): string {
    const outputs = columns.map((column) => `${this.sent(column)} as c${column.index}`);
    const lacks = columns.some((column) => this.lacks(column)) ? ', s.lacks' : '';
    return `(select ${outputs.join(', ')}${lacks} from ${this.from}) s`;
  }

  value(column: PlannedColumn): string {
    return column.fit.convert(this.sent(column));
  }

  lacks({ index }: PlannedColumn): string | undefined {
    if (!this.rows.anyLacks(index)) return undefined;
    if (!this.outputs.has('lacks')) this.unnest('lacks', this.lacking(), 'bytea');
    return `get_bit(s.lacks, ${index}) = 1`;
  }

  /** A bit for each field, since a select list has no room for two entries a column. */
  private lacking(): Buffer {
    const { rows } = this;
    const size = Math.ceil(rows.width / 8);
    return binaryArray(BYTEA, rows.count, (4 + size) * rows.count, (output, at) => {
      output.fill(0, at);
      for (let row = 0; row < rows.count; row++, at += size) {
        at = output.writeInt32BE(size, at);
        for (let column = 0; column < rows.width; column++)
          if (rows.lacks(row, column)) output[at + (column >> 3)] |= 1 << (column & 7);
      }
    });
  }

  private parameter(array: Buffer, type: string): string {
    return `$${this.values.push(array)}::pg_catalog.${type}[]`;
  }

  private unnest(name: string, array: Buffer, type: string): void {
    this.outputs.set(name, `unnest(${this.parameter(array, type)})`);
  }

  /** An array's item has the same form as a cell. */
  private scalars(column: number, oid: number): Buffer {
    const { rows } = this;
    let size = 0;
    for (let row = 0; row < rows.count; row++) size += 4 + Math.max(0, rows.lengthAt(rows.startOf(row, column)));
    return binaryArray(oid, rows.count, size, (output, at) => {
      for (let row = 0; row < rows.count; row++) {
        const start = rows.startOf(row, column);
        at = copyBytes(rows.bytes, start, rows.endOf(start), output, at);
      }
    });
  }

  /** There are no arrays of arrays, so the items of all rows go as one, beside the row of each. */
  private joinItems(column: number, oid: number, type: string): void {
    const { rows } = this;
    const counts = new Int32Array(rows.count);
    let [count, size] = [0, 0];
    for (let row = 0; row < rows.count; row++) {
      const start = rows.startOf(row, column);
      if (rows.lengthAt(start) <= EMPTY_HEADER) continue;
      count += counts[row] = rows.lengthAt(start + 4 + EMPTY_HEADER);
      size += rows.lengthAt(start) - ARRAY_HEADER;
    }
    const items = binaryArray(oid, count, size, (output, at) => {
      for (let row = 0; row < rows.count; row++) {
        const start = rows.startOf(row, column);
        if (counts[row] > 0) at = copyBytes(rows.bytes, start + 4 + ARRAY_HEADER, rows.endOf(start), output, at);
      }
    });
    const owners = binaryArray(INT4, count, 8 * count, (output, at) => {
      for (let row = 0; row < rows.count; row++)
        for (let i = 0; i < counts[row]; i++) at = output.writeInt32BE(row, output.writeInt32BE(4, at));
    });
    const flat = `select unnest(${this.parameter(items, type)}) as item, unnest(${this.parameter(owners, 'int4')}) as n, generate_series(1, ${count}) as i`;
    // A full join cannot be a nested loop, whatever the planner expects.
    this.joins.push(
      `full join (select n, array_agg(item order by i) as items from (${flat}) flat group by n) a${column} on a${column}.n = s.n`,
    );
  }
}
