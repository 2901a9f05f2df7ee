import type { DataType, ScalarKind } from '../../../schema/data-type.js';

export interface ColumnType {
  /** As `format_type` prints it. */
  readonly sql: string;
  readonly collation?: 'C';
}

/** The name of each type, and the number that binary COPY knows it by inside an array. */
const SCALARS: Record<Exclude<ScalarKind, 'any'> | 'decimal', { readonly sql: string; readonly oid: number }> = {
  string: { sql: 'text', oid: 25 },
  objectId: { sql: 'text', oid: 25 },
  null: { sql: 'text', oid: 25 },
  boolean: { sql: 'boolean', oid: 16 },
  uuid: { sql: 'uuid', oid: 2950 },
  binary: { sql: 'bytea', oid: 17 },
  byte: { sql: 'smallint', oid: 21 },
  short: { sql: 'smallint', oid: 21 },
  integer: { sql: 'integer', oid: 23 },
  long: { sql: 'bigint', oid: 20 },
  float: { sql: 'real', oid: 700 },
  double: { sql: 'double precision', oid: 701 },
  decimal: { sql: 'numeric', oid: 1700 },
  timestamp: { sql: 'timestamp with time zone', oid: 1184 },
  day: { sql: 'date', oid: 1082 },
};

/** Undefined for a type that PostgreSQL has no scalar for. */
export function scalarOf({ shape }: DataType): (ColumnType & { readonly oid: number }) | undefined {
  if (shape.kind === 'any' || shape.kind === 'struct' || 'element' in shape) return undefined;
  const scalar = SCALARS[shape.kind];
  if (shape.kind === 'decimal' && shape.precision !== undefined)
    return { ...scalar, sql: `numeric(${shape.precision},${shape.scale})` };
  return shape.kind === 'objectId' ? { ...scalar, collation: 'C' } : scalar;
}

/** An id that is no scalar is canonical text, since `jsonb` forgets the order of fields. */
export function columnTypeOf(type: DataType, isId: boolean): ColumnType {
  const { shape } = type;
  const isArray = shape.kind === 'array' && !isId;
  const scalar = scalarOf(isArray ? shape.element : type);
  if (!scalar) return isId ? { sql: 'text', collation: 'C' } : { sql: 'jsonb' };
  const { sql, collation } = scalar;
  return { sql: isArray ? `${sql}[]` : sql, ...(collation && { collation }) };
}
