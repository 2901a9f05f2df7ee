import { setField, type Fields } from '../support/objects.js';
import { evaluate } from './generate.js';

/** Makes the object of one row from whole columns of row values. An undefined value is a missing field. */
export type RowMaker = (columns: readonly (readonly unknown[])[], index: number) => Fields;

/** Beyond this V8 keeps an object as a dictionary, however it is made. */
const MAX_GENERATED_FIELDS = 120;
const makers = new WeakMap<readonly string[], Map<number, RowMaker>>();

function looping(names: readonly string[]): RowMaker {
  return (columns, index) => {
    const row: Fields = {};
    for (let field = 0; field < names.length; field++) {
      const value = columns[field][index];
      if (value !== undefined) setField(row, names[field], value);
    }
    return row;
  };
}

/**
 * A loop stores every name from one place in the code, which V8 cannot specialise. With a place for each name, rows are
 * made about twice as fast. The code holds only numbers: the names are passed in as values.
 */
function generated(names: readonly string[], alwaysPresent: number): RowMaker | undefined {
  if (names.length > MAX_GENERATED_FIELDS || names.includes('__proto__')) return undefined;
  const fields = names.map((_, field) => field);
  const stores = fields.map((field) =>
    field < alwaysPresent
      ? `this[n${field}] = columns[${field}][index];`
      : `if ((value = columns[${field}][index]) !== undefined) this[n${field}] = value;`,
  );
  // A constructor's objects get room for all their fields at once. With this prototype they are plain ones.
  const source = `(() => {
    const Row = function (columns, index) { let value; ${stores.join('')} };
    Row.prototype = Object.prototype;
    return (columns, index) => new Row(columns, index);
  })()`;
  return evaluate(source, Object.fromEntries(names.map((name, field) => [`n${field}`, name])));
}

/** `alwaysPresent` is how many of the first fields are missing in no row. */
export function rowMakerFor(names: readonly string[], alwaysPresent: number): RowMaker {
  const known = makers.get(names) ?? new Map<number, RowMaker>();
  makers.set(names, known);
  if (!known.has(alwaysPresent)) known.set(alwaysPresent, generated(names, alwaysPresent) ?? looping(names));
  return known.get(alwaysPresent)!;
}
