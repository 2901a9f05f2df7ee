import type { DataType } from '../../schema/data-type.js';

/** What it takes to read a table's file. */
export interface FileAddress {
  /** Its name in the storage. */
  readonly path: string;
  readonly size: number;
  /** By column. A day is `2024-03-01`, and any other value its usual text. */
  readonly partitionValues: Readonly<Record<string, string | null | undefined>>;
}

/** A file that we have written. */
export interface DataFile extends FileAddress {
  readonly partitionValues: Readonly<Record<string, string | null>>;
  readonly rows: number;
  /** One for each column outside arrays and maps, in the schema's order. */
  readonly columns: readonly ColumnStatistics[];
}

/** A string as UTF-8, a timestamp in microseconds, a day in days, and a decimal in units of its scale. */
export type Bound = Uint8Array | number | bigint;

export interface ColumnStatistics {
  readonly path: readonly string[];
  readonly type: DataType;
  readonly nulls: number;
  /** No value lies outside them. Undefined if there are no values, or no such bounds, as with a NaN. */
  readonly bounds: { readonly min: Bound; readonly max: Bound } | undefined;
}
