import type { SchemaElement } from 'hyparquet-writer';
import type { DataType } from '../../../../schema/data-type.js';
import type { Schema } from '../../../../schema/schema.js';
import { elementsOf, MAP_KEY, type Flavor } from './elements.js';

/** A column of the file: one for each field that has no others inside it. */
export interface Leaf {
  readonly type: DataType;
  readonly element: SchemaElement;
  readonly path: readonly string[];
  /** How many fields of the path are optional or repeated. */
  readonly maxDefinition: number;
  /** How many of them are repeated. */
  readonly maxRepetition: number;
  /** The bytes of a value, or 0 where its length stands before it. A boolean takes a byte until its page is written. */
  readonly width: number;
}

export interface Layout {
  readonly elements: readonly SchemaElement[];
  readonly leaves: readonly Leaf[];
}

const WIDTHS: Record<string, number> = { BOOLEAN: 1, INT32: 4, FLOAT: 4, INT64: 8, DOUBLE: 8, BYTE_ARRAY: 0 };
/** A partitioned write makes thousands of files with one schema. */
const layouts = { plain: new WeakMap<Schema, Layout>(), table: new WeakMap<Schema, Layout>() };

export function layoutOf(schema: Schema, flavor: Flavor = 'plain'): Layout {
  let layout = layouts[flavor].get(schema);
  if (!layout) layouts[flavor].set(schema, (layout = makeLayout(schema, flavor)));
  return layout;
}

function makeLayout(schema: Schema, flavor: Flavor): Layout {
  const [{ num_children }, ...elements] = elementsOf('root', schema, flavor);
  const types = leafTypes(schema);
  const leaves: Leaf[] = [];
  let next = 0;
  const visit = (parents: readonly SchemaElement[]): void => {
    const element = elements[next++];
    const chain = [...parents, element];
    for (let child = 0; child < (element.num_children ?? 0); child++) visit(chain);
    if (!element.type) return;
    leaves.push({
      type: types[leaves.length],
      element,
      path: chain.map(({ name }) => name),
      maxDefinition: chain.filter((link) => link.repetition_type !== 'REQUIRED').length,
      maxRepetition: chain.filter((link) => link.repetition_type === 'REPEATED').length,
      width: element.type_length ?? WIDTHS[element.type],
    });
  };
  while (next < elements.length) visit([]);
  return { elements: [{ name: 'root', num_children }, ...elements], leaves };
}

function leafTypes(type: DataType): DataType[] {
  const { shape } = type;
  if (shape.kind === 'struct') return shape.fields.flatMap((field) => leafTypes(field.type));
  if (shape.kind === 'array') return leafTypes(shape.element);
  return shape.kind === 'map' ? [MAP_KEY, ...leafTypes(shape.element)] : [type];
}
