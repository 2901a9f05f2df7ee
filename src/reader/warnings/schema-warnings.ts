import { Tag } from '../../bson/tags.js';
import type { ArrayVector } from '../../codec/types/array.js';
import { SparseStructVector } from '../../codec/types/sparse-struct.js';
import type { StructVector } from '../../codec/types/struct.js';
import { NULL, type Vector } from '../../codec/vector.js';
import { isPlainName } from '../../mongodb/paths.js';
import type { Query } from '../../mongodb/query.js';
import type { Source } from '../../mongodb/source.js';
import type { DataType } from '../../schema/data-type.js';
import type { Schema } from '../../schema/schema.js';
import { printable, quote } from '../../support/text.js';
import { Probe } from './probe.js';

/** A field of the schema: its path in documents, and the way to its column. -1 steps into an array's items. */
interface FieldColumn {
  readonly steps: readonly string[];
  readonly columns: readonly number[];
  /** Whether a null in its column may stand for a missing field. */
  readonly nullsMissing?: boolean;
  readonly isRequired?: boolean;
}

function fieldsIn({ shape }: DataType, { steps, columns }: FieldColumn): FieldColumn[] {
  if (shape.kind === 'array') return fieldsIn(shape.element, { steps, columns: [...columns, -1] });
  if (shape.kind !== 'struct') return [];
  return shape.fields.flatMap(({ name, type }, column) => {
    const field = {
      steps: [...steps, name],
      columns: [...columns, column],
      nullsMissing: type.isNullable && !type.isOptional,
      isRequired: !type.isNullable && !type.isOptional,
    };
    return isPlainName(name) && !type.isRescued ? [field, ...fieldsIn(type, field)] : [];
  });
}

function hasValue(root: StructVector, { columns, nullsMissing }: FieldColumn): boolean {
  let vector: Vector = root;
  for (const [depth, column] of columns.entries()) {
    if (vector instanceof SparseStructVector) {
      // Asking for its children would make a column of each field.
      const { fields, places, pools } = vector.entries;
      const inner = columns.slice(depth + 1);
      for (let entry = fields.indexOf(column); entry >= 0; entry = fields.indexOf(column, entry + 1))
        if (hasValueIn(pools[column], places[entry], places[entry] + 1, inner, nullsMissing)) return true;
      return false;
    }
    vector = column < 0 ? (vector as ArrayVector).items : (vector as StructVector).children[column];
  }
  return hasValueIn(vector, 0, vector.length, [], nullsMissing);
}

function hasValueIn(
  vector: Vector,
  from: number,
  to: number,
  columns: readonly number[],
  nullsMissing?: boolean,
): boolean {
  for (const column of columns) {
    if (column < 0) [from, to] = [(vector as ArrayVector).offsets[from], (vector as ArrayVector).offsets[to]];
    vector = column < 0 ? (vector as ArrayVector).items : (vector as StructVector).children[column];
  }
  const gaps = vector.gaps?.subarray(from, to);
  return gaps ? gaps.includes(0) || (!nullsMissing && gaps.includes(NULL)) : to > from;
}

/** A misspelt field that may be missing reads as empty in every row. This watches a read for such fields. */
export class EmptyFields {
  private readonly paths: ReadonlySet<string>;
  private empty: FieldColumn[];

  constructor(schema: Schema) {
    const fields = fieldsIn(schema, { steps: [], columns: [] });
    this.empty = fields.filter(({ steps }) => String(steps) !== '_id');
    this.paths = new Set(fields.map(({ steps }) => steps.join('.')));
  }

  note(batch: StructVector): void {
    if (this.empty.length > 0) this.empty = this.empty.filter((field) => !hasValue(batch, field));
  }

  async warn(source: Source, { filter, stages }: Query): Promise<void> {
    if (this.empty.length === 0) return;
    const isWhole = Object.keys(filter).length === 0;
    const probe = await Probe.of(source, stages);
    const suspects = this.empty
      .filter(({ steps }) => probe.valuesAt(steps).length === 0)
      // Inside a field that is missing itself, or always null, nothing can be misspelt that anyone would notice.
      .filter(({ steps }) => probe.valuesAt(steps.slice(0, -1)).some(({ tag }) => tag === Tag.Document))
      .map(({ steps, isRequired }) => ({
        path: steps.join('.'),
        isRequired,
        nearest: probe.nearest(steps, (path) => this.paths.has(path)),
      }))
      // A field that may be missing is right before the first document has it.
      .filter(({ nearest, isRequired }) => nearest !== undefined || (isRequired && (isWhole || probe.isSmall)))
      .sort((a, b) => Number(a.nearest === undefined) - Number(b.nearest === undefined));
    for (const { path, nearest } of suspects) {
      const exists = await probe.hasAny({ [path]: { $exists: true } });
      if (exists ?? nearest === undefined) continue;
      const message =
        `${printable(source.collection)}: the schema has the field ${quote(path)}, which no document ${exists === false ? 'has' : 'that was read has'}. ` +
        (nearest === undefined ? 'Check its name.' : `Did you mean ${quote(nearest)}?`);
      source.connection.logger.warn(message, 'fieldNotFound', { collection: source.collection, path });
    }
  }
}
