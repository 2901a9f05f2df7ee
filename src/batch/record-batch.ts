import type { Decimal128, ObjectId, UUID } from 'mongodb';
import type { StructVector } from '../codec/types/struct.js';
import type { Schema } from '../schema/schema.js';
import { Instantiator } from './instances.js';

/** The typed array behind a column of `Value`s, or undefined where the values vary in width. */
export type ColumnValues<Value> = Value extends number
  ? Int8Array | Int16Array | Int32Array | Float32Array | Float64Array
  : Value extends bigint
    ? BigInt64Array
    : Value extends Date
      ? BigInt64Array | Int32Array
      : Value extends boolean | ObjectId | UUID | Decimal128
        ? Uint8Array
        : undefined;

/** The names of a row's columns. A model's methods are none. */
export type ColumnName<Row> = {
  [Name in keyof Row & string]-?: 0 extends 1 & Row[Name]
    ? Name
    : Row[Name] extends (...parts: never) => unknown
      ? never
      : Name;
}[keyof Row & string];

/** One field of a batch, in Arrow's memory layout. */
export interface BatchColumn<Value = unknown> {
  readonly length: number;
  /** How many values are null or missing. */
  readonly nullCount: number;
  /**
   * For fixed-width types, the buffer itself: numbers as they are, timestamps as milliseconds, days as days since 1970,
   * booleans as bits, and ObjectIds, UUIDs and decimals as their BSON bytes. A null's slot holds anything.
   */
  readonly values: ColumnValues<NonNullable<Value>>;
  /** A bit per row, lowest first, set where there is a value. Undefined when `nullCount` is 0. */
  readonly validity: Uint8Array | undefined;
  /** The value of one row. As with an array, an index outside the column gives undefined. */
  get(index: number): Value;
  toArray(): Value[];
}

/** Some rows of a frame, held as columns. A batch owns its memory and stays valid after the next is read. */
export class RecordBatch<Row = unknown> implements Iterable<Row> {
  readonly schema: Schema<Row>;
  readonly numRows: number;
  /** @internal */
  readonly vector: StructVector;

  /** @internal The rows, where a model's transforms or constraints have made them already. */
  readonly instances: readonly Row[] | undefined;

  /** @internal */
  constructor(schema: Schema<Row>, vector: StructVector, instances?: readonly Row[]) {
    this.schema = schema;
    this.numRows = vector.length;
    this.vector = vector;
    this.instances = instances;
  }

  column<Name extends ColumnName<Row>>(name: Name): BatchColumn<Row[Name]> {
    const index = this.schema.indexOf(name);
    const column = this.vector.children[index];
    const { type } = this.schema.fields[index];
    if (!this.instances && !type.models.exist) return column as unknown as BatchColumn<Row[Name]>;
    // A model's values are those of its instances.
    const { instances } = this;
    const get = (row: number): unknown =>
      instances ? instances[row]?.[name] : new Instantiator().make(type, column.get(row));
    const toArray = (): unknown[] => Array.from({ length: column.length }, (_, row) => get(row));
    const { length, nullCount, validity, values } = column;
    return { length, nullCount, validity, values, get, toArray } as BatchColumn<Row[Name]>;
  }

  /** @internal The columns, for output. Throws if a transform has made a value that its column cannot hold. */
  storable(): StructVector {
    for (const { unfit } of this.vector.children) if (unfit) throw unfit;
    return this.vector;
  }

  /** Makes an object of each row. */
  toRows(): Row[] {
    if (this.instances) return [...this.instances];
    const rows = this.vector.toArray();
    if (!this.schema.models.exist) return rows as Row[];
    const instantiator = new Instantiator();
    return rows.map((row) => instantiator.make(this.schema, row) as Row);
  }

  [Symbol.iterator](): Iterator<Row> {
    return this.toRows()[Symbol.iterator]();
  }
}
