import { DataType, isUuidText, type Field } from '../schema/data-type.js';
import { Schema } from '../schema/schema.js';
import { t } from '../schema/t.js';
import type { Matcher } from './matcher.js';

function hashedType(type: DataType): DataType {
  const { shape } = type;
  if (shape.kind === 'array') return withElement(type, hashedType(shape.element));
  // An `any` may hold arrays, which stay arrays.
  if (shape.kind === 'any' || shape.kind === 'null' || (shape.kind === 'string' && !isUuidText(shape))) return type;
  return new DataType({ kind: 'string' }, type);
}

function withElement(type: DataType, element: DataType): DataType {
  const { shape } = type;
  return 'element' in shape && shape.element !== element ? new DataType({ ...shape, element }, type) : type;
}

/** Gives the same list if no field changes. */
function maskedFields(fields: readonly Field[], state: Matcher): readonly Field[] {
  const masked = fields.flatMap((field) => {
    const inner = field.type.isRescued ? null : state.after(field.name);
    if (inner?.action === 'drop') return [];
    const type = maskedType(field.type, inner);
    return [type === field.type ? field : { ...field, type }];
  });
  return masked.length === fields.length && masked.every((field, i) => field === fields[i]) ? fields : masked;
}

/** Gives the same object if the type does not change. */
function maskedType(type: DataType, state: Matcher | null): DataType {
  const { shape } = type;
  if (!state) return type;
  if (state.action === 'hash') return hashedType(type);
  if (shape.kind === 'array') return withElement(type, maskedType(shape.element, state));
  if (shape.kind === 'map') {
    const usual = maskedType(shape.element, state.other);
    const differs = state.expectedNames
      .map((name) => state.after(name))
      .some((inner) => inner?.action !== 'drop' && maskedType(shape.element, inner) !== usual);
    return withElement(type, differs ? t.any() : usual);
  }
  if (shape.kind !== 'struct') return type;
  const fields = maskedFields(shape.fields, state);
  return fields === shape.fields ? type : new DataType({ kind: 'struct', fields }, type);
}

/** The schema of documents once they are masked. */
export function maskedSchema(schema: Schema, root: Matcher): Schema {
  const fields = maskedFields(schema.fields, root);
  return fields === schema.fields ? schema : new Schema(fields);
}
