import type { DataType } from '../schema/data-type.js';
import type { Schema } from '../schema/schema.js';

/** Types that take a value as it is or not at all, unless they coerce. */
export const EXACT = [
  'objectId',
  'uuid',
  'boolean',
  'byte',
  'short',
  'integer',
  'long',
  'double',
  'decimal',
  'day',
  'any',
];

/** Undefined where the schema has no such path. */
export function typeAt(schema: Schema, path: string): DataType | undefined {
  return path.split('.').reduce<DataType | undefined>((type, step) => {
    const shape = type?.shape;
    if (shape?.kind === 'struct') return shape.fields.find(({ name }) => name === step)?.type;
    return shape?.kind === 'map' ? shape.element : shape?.kind === 'any' ? type : undefined;
  }, schema);
}

/** Whether a value that is read as this type may come out as another. */
export function mayConvert({ coerces, isExact, shape }: DataType): boolean {
  if (shape.kind === 'struct') return shape.fields.some(({ type }) => mayConvert(type));
  return 'element' in shape ? mayConvert(shape.element) : coerces || !(isExact || EXACT.includes(shape.kind));
}

export function leavesOf(type: DataType): DataType[] {
  const { shape } = type;
  if (shape.kind === 'struct') return shape.fields.flatMap((field) => leavesOf(field.type));
  return 'element' in shape ? leavesOf(shape.element) : [type];
}

/** Whether a collation bears on these fields. */
export function mayHoldText(written: Schema, idFields: readonly string[]): boolean {
  return idFields
    .flatMap((path) => typeAt(written, path) ?? [])
    .flatMap(leavesOf)
    .some(({ shape }) => shape.kind === 'string' || shape.kind === 'any');
}

/** Whether the schema can write two equal ids with different bytes, as 1 and 1.0, or 0 and -0. */
export function mayVaryInForm(written: Schema): boolean {
  return leavesOf(written.idType!).some(({ shape }) => ['any', 'decimal', 'double', 'float'].includes(shape.kind));
}
