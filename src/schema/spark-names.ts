import type { ScalarKind, TypeShape } from './data-type.js';

/** Spark's names for each kind: that of its JSON, that of its DDL, and others that it accepts. */
export const SPARK_NAMES: Partial<Record<ScalarKind, readonly string[]>> = {
  string: ['string', 'string', 'varchar', 'char'],
  boolean: ['boolean', 'boolean'],
  byte: ['byte', 'tinyint'],
  short: ['short', 'smallint'],
  integer: ['integer', 'int'],
  long: ['long', 'bigint'],
  float: ['float', 'float', 'real'],
  double: ['double', 'double'],
  timestamp: ['timestamp', 'timestamp', 'timestamp_ltz'],
  day: ['date', 'date'],
  binary: ['binary', 'binary'],
  null: ['void', 'void', 'null'],
};

/** Kinds that Spark lacks, each with the nearest that it has. Their own names parse too. */
export const STAND_INS: Partial<Record<ScalarKind, ScalarKind>> = { objectId: 'string', any: 'string', uuid: 'binary' };

/** Whether Spark and Arrow know the type only by a stand-in, so that its own name has to go into metadata. */
export function isOwnType(shape: TypeShape): boolean {
  return shape.kind in STAND_INS || (shape.kind === 'decimal' && shape.precision === undefined);
}

/** Spark's name for a type that holds no other. */
export function sparkName(shape: TypeShape, notation: 'json' | 'ddl'): string {
  if (shape.kind === 'decimal') return `decimal(${shape.precision ?? 38},${shape.scale ?? 18})`;
  const kind = shape.kind as ScalarKind;
  return SPARK_NAMES[STAND_INS[kind] ?? kind]![notation === 'json' ? 0 : 1];
}
