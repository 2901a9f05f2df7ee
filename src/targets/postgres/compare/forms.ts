import { eachItem, scaleOf } from '../column-fit.js';
import { catalogName } from '../copy/column-types.js';
import type { PlannedColumn } from '../plan.js';

/** A field in one type on both sides. No value of either fails to get there, and none is changed on its way. */
export interface Form {
  /** The name of that type in the catalog. Of an array, that of its items. */
  readonly name: string;
  readonly isArray: boolean;
  /** SQL for what the writer would store of the frame's row `s`. */
  readonly wanted: string;
  /** SQL for what the table's row `t` holds. */
  readonly held: string;
}

const TEXTS = ['text', 'varchar', 'bpchar', 'citext', 'json'];
const WHOLE = ['int2', 'int4', 'int8'];

export function formOf({ index, sql, sent, fit, existing, field }: PlannedColumn): Form {
  const value = `s.c${index}`;
  const form = (name: string, isArray: boolean, wanted: string): Form => {
    const type = `${catalogName({ name, isArray })}${name === 'text' ? ' collate "C"' : ''}`;
    return { name, isArray, wanted: `((${wanted})::${type})`, held: `(${existing ? `t.${sql}` : 'null'}::${type})` };
  };
  if (!existing) return form(sent.name, sent.isArray, value);
  if (field.type.shape.kind === 'null') return form('text', false, 'null');
  const { base } = existing;
  const { name, isArray } = base;
  // The column's own type might refuse a value of the frame, which is then a difference and no error.
  if (base.isEnum || TEXTS.includes(name)) return form('text', isArray, value);
  if (WHOLE.includes(name) && name !== sent.name) return form('int8', isArray, value);
  if (name !== 'numeric' || base.modifier < 0) return form(name, isArray, fit.convert(value));
  // The column adds zeros, and never has too few places.
  const padded = (number: string): string => `round(${number}::numeric, ${scaleOf(base)})`;
  return form(name, isArray, isArray ? eachItem(value, padded('item')) : padded(value));
}

/** SQL for an id in the one spelling of all that equal it: 1 for 1.0, and 0 for -0. */
export function identityOf({ name }: Form, value: string): string {
  if (name === 'numeric') return `trim_scale(${value})`;
  return name.startsWith('float') ? `(${value} + 0::${name})` : value;
}

/** SQL for an id as the text that `sourceIdOf` reads. */
export function idTextOf({ name }: Form, value: string): string {
  if (name === 'bytea') return `encode(${value}, 'hex')`;
  if (name !== 'date' && !name.startsWith('timestamp')) return `${value}::text`;
  // Before PostgreSQL 14 the seconds are a double.
  return `case when isfinite(${value}) then (extract(epoch from ${value})::numeric * 1000)::text else ${value}::text end`;
}
