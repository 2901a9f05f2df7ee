import type { DataType, ScalarKind } from '../../../schema/data-type.js';

interface Scalar {
  /** As `format_type` prints it. */
  readonly sql: string;
  /** As `pg_type` has it. */
  readonly name: string;
  /** The number that binary COPY knows it by inside an array. */
  readonly oid: number;
  readonly collation?: 'C';
}

/** The type that we send, and that a new column gets. Of an array, the name and the OID are those of its items. */
export interface SentType extends Scalar {
  readonly isArray: boolean;
}

const TEXT: Scalar = { sql: 'text', name: 'text', oid: 25 };
const JSONB: Scalar = { sql: 'jsonb', name: 'jsonb', oid: 3802 };
const SCALARS: Record<Exclude<ScalarKind, 'any'> | 'decimal', Scalar> = {
  string: TEXT,
  objectId: { ...TEXT, collation: 'C' },
  null: TEXT,
  boolean: { sql: 'boolean', name: 'bool', oid: 16 },
  uuid: { sql: 'uuid', name: 'uuid', oid: 2950 },
  binary: { sql: 'bytea', name: 'bytea', oid: 17 },
  byte: { sql: 'smallint', name: 'int2', oid: 21 },
  short: { sql: 'smallint', name: 'int2', oid: 21 },
  integer: { sql: 'integer', name: 'int4', oid: 23 },
  long: { sql: 'bigint', name: 'int8', oid: 20 },
  float: { sql: 'real', name: 'float4', oid: 700 },
  double: { sql: 'double precision', name: 'float8', oid: 701 },
  decimal: { sql: 'numeric', name: 'numeric', oid: 1700 },
  timestamp: { sql: 'timestamp with time zone', name: 'timestamptz', oid: 1184 },
  day: { sql: 'date', name: 'date', oid: 1082 },
};

/** Undefined for a type that PostgreSQL has no scalar for. */
export function scalarOf({ shape }: DataType): Scalar | undefined {
  if (shape.kind === 'any' || shape.kind === 'struct' || 'element' in shape) return undefined;
  if (shape.kind !== 'decimal' || shape.precision === undefined) return SCALARS[shape.kind];
  return { ...SCALARS.decimal, sql: `numeric(${shape.precision},${shape.scale})` };
}

/** An id that is no scalar is canonical text, since `jsonb` forgets the order of fields. */
export function columnTypeOf(type: DataType, isId: boolean): SentType {
  const { shape } = type;
  const item = shape.kind === 'array' && !isId ? scalarOf(shape.element) : undefined;
  if (item) return { ...item, sql: `${item.sql}[]`, isArray: true };
  const scalar: Scalar = scalarOf(type) ?? (isId ? { ...TEXT, collation: 'C' } : JSONB);
  return { ...scalar, isArray: false };
}

/** A type as SQL that no search path can mistake. */
export function catalogName({ name, isArray }: Pick<SentType, 'name' | 'isArray'>): string {
  return `pg_catalog.${name}${isArray ? '[]' : ''}`;
}
