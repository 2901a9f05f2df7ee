import type { BaseType, TableColumn } from '../catalog.js';
import { digitsOf, eachItem, scaleOf } from '../column-fit.js';
import type { PlannedColumn } from '../plan.js';

/** How a column gets another type. All parts are SQL. */
export interface Conversion {
  readonly type: string;
  /** For a row's new value. */
  readonly using: string;
  /** True for a row that has a value, if it is only for a column without any. It must be valid for a column of any type. */
  readonly hasValue?: string;
  /** What follows `SET` in an update that completes it. */
  readonly correction?: string;
}

const WHOLE = ['int2', 'int4', 'int8'];
const FLOATS = ['float4', 'float8'];
const NUMBERS = [...WHOLE, ...FLOATS, 'numeric'];

export function isWhole(type: Pick<BaseType, 'name'>): boolean {
  return WHOLE.includes(type.name);
}

/** Whether the field's own type holds every value that the column can have. */
function holdsAll({ field, sent }: PlannedColumn, base: BaseType): boolean {
  if (isWhole(sent)) return isWhole(base) && WHOLE.indexOf(base.name) <= WHOLE.indexOf(sent.name);
  if (sent.name !== 'numeric') return sent.name === 'float8' && !['int8', 'numeric'].includes(base.name);
  const { shape } = 'element' in field.type.shape ? field.type.shape.element : field.type;
  const { precision, scale = 0 } = shape.kind === 'decimal' ? shape : {};
  if (precision === undefined) return true;
  const ownScale = base.name === 'numeric' ? scaleOf(base) : 0;
  return digitsOf(base) <= precision - scale && ownScale <= scale;
}

/**
 * PostgreSQL's text of a large double is not what a reader gives. That has every digit of one that may have been a
 * long, and is at times shorter for the others: 1e23, where PostgreSQL prints 9.999999999999999e22.
 */
const isLarge = (number: string): string => `abs(${number}) between 9e15 and 1e41`;

function asRead(number: string): string {
  const double = `${number}::float8`;
  const shorter = [15, 16]
    .map((digits) => `round(${number}, ${digits} - length(trunc(abs(${number}))::text))`)
    .map((rounded) => `when ${rounded}::float8 = ${double} then ${rounded}`);
  return `case when not ${isLarge(number)} then ${number}
    when ${double} >= -(2::float8 ^ 63) and ${double} < 2::float8 ^ 63 then ${double}::int8::numeric ${shorter.join(' ')} else ${number} end`;
}

function widening(column: PlannedColumn, base: BaseType): Conversion {
  const { sql, definition } = column;
  const list = base.isArray ? '[]' : '';
  const type = holdsAll(column, base) ? definition : `numeric${list}`;
  if (!FLOATS.includes(base.name) || !type.startsWith('numeric')) return { type, using: `${sql}::${type}` };
  // A direct cast would keep only 15 digits. USING takes no subquery, which the correction of an array needs.
  const correction = base.isArray
    ? `${sql} = ${eachItem(sql, asRead('item'))} where exists(select from unnest(${sql}) item where ${isLarge('item')})`
    : `${sql} = ${asRead(sql)} where ${isLarge(sql)}`;
  return { type, using: `${sql}::float8${list}::text${list}::${type}`, correction };
}

/** Numbers keep their values. Any other column can change only while it has none, as that of a placeholder. */
export function conversionOf(column: PlannedColumn, { base }: TableColumn): Conversion {
  const { sql, sent, definition: type } = column;
  if (NUMBERS.includes(base.name) && NUMBERS.includes(sent.name) && base.isArray === sent.isArray)
    return widening(column, base);
  if (base.name !== 'jsonb' || base.isArray) return { type, using: 'null', hasValue: `${sql} is not null` };
  if (!sent.isArray) return { type, using: 'null', hasValue: `${sql}::text <> 'null'` };
  return {
    type,
    using: `translate(nullif(${sql}, 'null')::text, '[]', '{}')::${sent.sql}`,
    hasValue: `${sql}::text !~ '^(null|[[](null(, null)*)?[]])$'`,
  };
}
