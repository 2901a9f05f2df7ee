import { DataType, type Field, type TypeShape } from '../../schema/data-type.js';
import { Schema } from '../../schema/schema.js';
import type { PartitionLevel } from '../files/partitions.js';

/**
 * A table's columns, under their own names. Every type is nullable, and is one that all engines know: ids, `any` and
 * decimals without a precision are strings. Batches of such a schema are called stored.
 */
export interface StoredSchema {
  /** With the partition columns, which the data files lack. */
  readonly schema: Schema;
  readonly partitionColumns: readonly string[];
}

export interface StoredField extends Field {
  /** The source's field, if the column has a substitute for its name. */
  readonly field?: string;
  /** Set for a partition column that is computed from another. */
  readonly level?: PartitionLevel;
}

export function storedType(shape: TypeShape): DataType {
  return new DataType(shape, { isNullable: true });
}

export const TEXT: DataType = storedType({ kind: 'string' });

export function isStoredAsText(shape: TypeShape): boolean {
  if (shape.kind === 'decimal') return shape.precision === undefined;
  return ['string', 'objectId', 'uuid', 'any', 'null'].includes(shape.kind);
}

export function onlyColumns(schema: Schema, names: readonly string[]): Schema {
  return new Schema(schema.fields.filter(({ name }) => names.includes(name)));
}
