import type { DataType, Field } from '../schema/data-type.js';
import { Schema } from '../schema/schema.js';
import { t } from '../schema/t.js';

/** What becomes of structs and of arrays of them. `json` leaves each in one column. */
export type Nesting = 'json' | 'columns' | 'tables';

export const PARENT_ID = '_parent_id';
const STEP = /("(?:[^"\\\p{Cc}]|\\["\\bfnrt]|\\u[0-9a-f]{4}|[\x7f-\x9f])*")|[^.]+/gu;
const KEY_NAME = /^(_parent_id|_index(_\d+)?)$/;

/** The rows of one level, which are the documents or the items of an array, as flat fields. */
export interface Level {
  /** The key of a child, and then a field for each of `columns`, named by `flatName`. */
  readonly schema: Schema;
  /** The names of the key's fields: `_parent_id`, `_index`, `_index_2` and so on. None for the documents. */
  readonly key: readonly string[];
  /** For each field after the key, the indexes of the fields that lead to it from a row. */
  readonly columns: readonly (readonly number[])[];
  /** The flat names of the structs and arrays that have no field of their own. */
  readonly unfolded: readonly string[];
}

export interface ChildLevel extends Level {
  /** For each array from the document down to this one, the names that lead to it from a row of the level above. */
  readonly arrays: readonly (readonly string[])[];
  /** The level above, as an index of `Layout.children`, or -1 for the documents. */
  readonly parent: number;
  /** The indexes of the fields that lead to the array from a row of that level. */
  readonly route: readonly number[];
}

/** How documents become flat rows. */
export interface Layout {
  readonly source: Schema;
  readonly root: Level;
  /** Each comes after the level above it. */
  readonly children: readonly ChildLevel[];
  /** The field of `source` that children repeat as `_parent_id`. */
  readonly idColumn: number;
}

/** A path as the name of one field, such as `address.city`. Quotes keep it apart from every other path, and from a key. */
export function flatName(steps: readonly string[], isChild: boolean = false): string {
  const isPlain = (step: string): boolean => /^[^."]+$/.test(step) && !(isChild && KEY_NAME.test(step));
  return steps.map((step) => (isPlain(step) ? step : JSON.stringify(step))).join('.');
}

/** The path that a flat name stands for. */
export function stepsOf(name: string): string[] {
  return [...name.matchAll(STEP)].map(([step, quoted]) => (quoted ? (JSON.parse(quoted) as string) : step));
}

function fieldsOf({ shape }: DataType): readonly Field[] | undefined {
  return shape.kind === 'struct' ? shape.fields : undefined;
}

/** Ids stay whole, under their own names. For `tables`, the first of `idFields` is the one that children repeat. */
export function layoutOf(source: Schema, nesting: Exclude<Nesting, 'json'>, idFields: readonly string[]): Layout {
  const idColumn = source.fields.findIndex(({ name }) => name === idFields[0]);
  const children: ChildLevel[] = [];

  const levelOf = (row: DataType, arrays: ChildLevel['arrays'], index: number): Level => {
    const isChild = arrays.length > 0;
    const positions = arrays.map((_, i) => ({ name: i === 0 ? '_index' : `_index_${i + 1}`, type: t.integer() }));
    const key = isChild ? [{ name: PARENT_ID, type: source.fields[idColumn].type }, ...positions] : [];
    const fields: Field[] = [...key];
    const columns: number[][] = [];
    const unfolded: string[] = [];
    const visit = (struct: DataType, path: readonly string[], above: readonly number[], mayLack: boolean): void => {
      for (const [place, { name, type }] of fieldsOf(struct)!.entries()) {
        const steps = [...path, name];
        const route = [...above, place];
        const isId = !isChild && path.length === 0 && (name === '_id' || idFields.includes(name));
        const element = nesting === 'tables' && type.shape.kind === 'array' ? type.shape.element : undefined;
        if (isId || !fieldsOf(element ?? type)) {
          fields.push({ name: isId ? name : flatName(steps, isChild), type: mayLack ? type.nullable() : type });
          columns.push(route);
          continue;
        }
        unfolded.push(flatName(steps, isChild));
        if (!element) {
          visit(type, steps, route, mayLack || type.mayLackValue);
          continue;
        }
        const own = children.length++;
        const deeper = [...arrays, steps];
        children[own] = { ...levelOf(element, deeper, own), arrays: deeper, parent: index, route };
      }
    };
    visit(row, [], [], isChild && row.mayLackValue);
    return { schema: new Schema(fields), key: key.map(({ name }) => name), columns, unfolded };
  };

  return { source, root: levelOf(source, [], -1), children, idColumn };
}
