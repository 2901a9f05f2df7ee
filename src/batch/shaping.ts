import { documentEnd, documentsOfSequence, type RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import { Mismatch } from '../bson/mismatch.js';
import { BsonOutput, encodeName } from '../bson/output.js';
import { Tag } from '../bson/tags.js';
import { AnyVector } from '../codec/types/any.js';
import { StructVector } from '../codec/types/struct.js';
import type { Vector } from '../codec/vector.js';
import type { Mask } from '../masks/mask.js';
import { findPath, pathsOf, positionFault } from '../masks/paths.js';
import type { DataType, Field } from '../schema/data-type.js';
import { checkType, Schema } from '../schema/schema.js';
import { ConfigError } from '../support/errors.js';
import { setField, type Fields } from '../support/objects.js';
import { quote, show, suggest } from '../support/text.js';
import { mismatchError } from './mismatch-error.js';
import { asInRows, carriedRows, isThenable, namesOf, type Operation } from './operations.js';
import { RecordBatch } from './record-batch.js';
import { decodeRows, encodeRows, pickColumns } from './reshape.js';
import { RowCollector } from './row-collector.js';

/** Gives the documents of these rows anew. */
type DocumentEdit = (documents: RawDocuments, rows: readonly number[]) => RawDocuments;

/** The index of the column that holds whole documents, or -1. */
function originalsColumn({ fields }: Schema): number {
  return fields.findIndex(({ type }) => type.isRescued || type.wasRescued);
}

/** The columns, with an edit made to each rescued document, so that it still stands for its row. */
function withOriginals(schema: Schema, columns: readonly Vector[], edit: DocumentEdit): readonly Vector[] {
  const column = originalsColumn(schema);
  const originals = columns[column] as AnyVector | undefined;
  if (!originals || (originals.gaps && !originals.gaps.includes(0))) return columns;
  const { length, gaps, tags, offsets, data } = originals;
  const rows = [...new Array(length).keys()].filter((row) => !originals.isGap(row) && tags[row] === Tag.Document);
  const { input, starts } = edit({ input: originals.input, starts: rows.map((row) => offsets[row]) }, rows);
  const output = new BsonOutput(input.bytes.length + 1);
  const moved = new Int32Array(length + 1);
  for (let row = 0, next = 0; row < length; row++) {
    if (row === rows[next]) output.copy(input.bytes, starts[next], documentEnd(input, starts[next++]));
    else output.copy(data, offsets[row], offsets[row + 1]);
    moved[row + 1] = output.length;
  }
  return columns.with(column, new AnyVector({ length, gaps, offsets: moved, data: output.written() }, tags));
}

/** Writes each document anew. `write` gives its fields. */
function eachDocument(write: (output: BsonOutput, input: BsonInput, start: number, row: number) => void): DocumentEdit {
  return ({ input, starts }, rows) => {
    const output = new BsonOutput();
    starts.forEach((start, i) => {
      const at = output.beginDocument();
      write(output, input, start, rows[i]);
      output.endDocument(at);
    });
    return documentsOfSequence(output.written());
  };
}

/** The new name of each field that gets one, by its stored name. A model's fields get those of their properties. */
function newNamesOf(
  from: Schema,
  names: Readonly<Record<string, string>>,
  allowsUnknown: boolean,
): Map<string, string> {
  const newNames = new Map(from.fields.map((field) => [field.name, asInRows(field).name]));
  for (const [name, newName] of Object.entries(names)) {
    if (typeof newName !== 'string' || newName === '')
      throw new ConfigError(`The new name of ${quote(name)} must be a text that is not empty, not ${show(newName)}.`);
    newNames.set(allowsUnknown ? name : from.fields[from.indexOf(name)].name, newName);
  }
  return new Map([...newNames].filter(([name, newName]) => name !== newName));
}

/** With `allowsUnknown`, a name may be one that only rescued documents have. */
export function renamedSchema(from: Schema, names: Readonly<Record<string, string>>, allowsUnknown = false): Schema {
  const newNames = newNamesOf(from, names, allowsUnknown);
  return new Schema(from.fields.map(({ name, type }) => ({ name: newNames.get(name) ?? name, type })));
}

export function rename(
  from: Schema,
  given: Readonly<Record<string, string>>,
  allowsUnknown = false,
): Operation<unknown, unknown> {
  const newNames = newNamesOf(from, given, allowsUnknown);
  const schema = renamedSchema(from, given, allowsUnknown);
  const names = namesOf(schema);
  const properties = from.fields.map((field) => asInRows(field).name);
  const taken = new Set([...newNames.values()].filter((name) => !newNames.has(name)));
  const edit = eachDocument((output, input, start) => {
    for (const element of input.elements(start)) {
      const name = input.name(element);
      if (taken.has(name)) {
        throw new ConfigError(
          `A field is renamed to ${quote(name)}, but a rescued document has a field of that name already. Choose another name, or drop that field.`,
        );
      }
      const newName = newNames.get(name);
      output.element(element.tag, newName ? encodeName(newName) : input.slice(element.nameAt, element.at));
      output.copy(input.bytes, element.at, element.end);
    }
  });
  const renamedRow = (instance: unknown): Fields => {
    const row: Fields = {};
    properties.forEach((property, column) => {
      const value = (instance as Fields)[property];
      if (value !== undefined) setField(row, names[column], value);
    });
    return row;
  };
  return {
    schema,
    shaping: { names: newNames },
    changesId: newNames.has('_id') || taken.has('_id'),
    start: () => (batch) => {
      const { vector, instances } = batch;
      const columns = newNames.size > 0 ? withOriginals(schema, vector.children, edit) : vector.children;
      return rowsOf(schema, names, vector, columns, instances?.map(renamedRow));
    },
  };
}

/** A batch of these columns. A model's transformed `rows` are kept, but for their values in the `changed` columns. */
function rowsOf(
  schema: Schema,
  names: readonly string[],
  slots: StructVector,
  columns: readonly Vector[],
  rows: readonly unknown[] | undefined,
  changed: readonly number[] = [],
): RecordBatch {
  const vector = new StructVector(slots, names, columns);
  if (!rows) return new RecordBatch(schema, vector);
  const fresh = [...new Set([...changed, originalsColumn(schema)])].filter((column) => column >= 0);
  const part = new Schema(fresh.map((column) => schema.fields[column]));
  const replacements = new RecordBatch(part, pickColumns(vector, namesOf(part), fresh));
  return new RecordBatch(schema, vector, carriedRows(new RecordBatch(schema, vector, rows), names, replacements));
}

/** The fields of nested models that rows know by another name. */
function exposedFields({ shape }: DataType): Field[] {
  if ('element' in shape) return exposedFields(shape.element);
  if (shape.kind !== 'struct') return [];
  return shape.fields.flatMap((field) => [
    ...(asInRows(field).name === field.name ? [] : [field]),
    ...exposedFields(field.type),
  ]);
}

/** Throws for a path that can match nothing, since a misspelt one would leave its values in. */
export function checkPaths(schema: Schema, paths: readonly string[], owner: string): void {
  const hasOriginals = originalsColumn(schema) >= 0;
  const exposed = exposedFields(schema);
  for (const path of paths) {
    const field = exposed.find(({ property }) => path.split('.').includes(property!));
    if (field && findPath(schema, path) !== 'field')
      throw new ConfigError(
        `${owner}: ${quote(field.property!)} is stored as ${quote(field.name)}. Use that name in the path.`,
      );
    const fault = positionFault(schema, path);
    if (fault) throw new ConfigError(`${owner}: ${fault}`);
    if (findPath(schema, path) || (path.includes('**') && hasOriginals)) continue;
    const remedy = hasOriginals ? ' A field that only rescued documents have is found by "**.name".' : '';
    throw new ConfigError(
      `${owner}: the schema has no field ${quote(path)}. ${suggest(path, pathsOf(schema))}${remedy}`,
    );
  }
}

/** Masks the columns that a rule reaches, by way of BSON. The others stay on their buffers. */
export function masked(from: Schema, mask: Mask, owner: string): Operation<unknown, unknown> {
  const schema = mask.schemaOf(from);
  const names = namesOf(schema);
  const sources = names.map((name) => from.indexOf(name));
  const changed = [...names.keys()].filter((column) => mask.reaches(from.fields[sources[column]]));
  const part = new Schema(changed.map((column) => schema.fields[column]));
  const partNames = namesOf(part);
  const maskedColumns = (stored: StructVector): readonly Vector[] => {
    try {
      return decodeRows(part, mask.apply(encodeRows(stored, new Array(stored.length).keys()))).children;
    } catch (error) {
      // `**` may hash one value of a map whose others are no texts.
      throw error instanceof Mismatch ? mismatchError(error, { source: owner, id: undefined }) : error;
    }
  };
  const step = ({ vector, instances }: RecordBatch): RecordBatch => {
    const kept = pickColumns(vector, names, sources);
    const columns = [...kept.children];
    if (changed.length > 0) {
      const stored = new RecordBatch(part, pickColumns(kept, partNames, changed)).storable();
      maskedColumns(stored).forEach((child, i) => (columns[changed[i]] = child));
    }
    const all = withOriginals(schema, columns, (documents) => mask.apply(documents));
    return rowsOf(schema, names, vector, all, instances, changed);
  };
  return { schema, shaping: { mask }, changesId: mask.changesId(from), start: () => step };
}

/** Adds a column, or replaces the one of that name. */
export function withColumn(
  from: Schema,
  name: string,
  type: DataType,
  compute: (row: never) => unknown,
): Operation<unknown, unknown> {
  checkType(type, `df.withColumn(): the field ${show(name)}`);
  const plain = rename(from, {});
  const { fields } = plain.schema;
  const found = fields.findIndex((field) => field.name === name);
  if (type.isRescued || fields[found]?.type.isRescued)
    throw new ConfigError('df.withColumn() cannot set the rescued field, which only a reader fills. Use map().');
  const column = found < 0 ? fields.length : found;
  const schema = new Schema(fields.toSpliced(column, 1, { name, type }));
  const names = namesOf(schema);
  const encodedName = encodeName(name);
  return {
    schema,
    changesId: name === '_id',
    start: () => {
      const collector = new RowCollector(new Schema([{ name, type }]), 'df.withColumn()');
      const toPlain = plain.start();
      return async (batch) => {
        for (const row of batch.toRows()) {
          const value = compute(row as never);
          collector.add({ [name]: isThenable(value) ? await value : value }, row);
        }
        const [values] = collector.flush().vector.children;
        const edit = eachDocument((output, input, start, row) => {
          for (const element of input.elements(start))
            if (!input.isNamed(element, name)) output.copy(input.bytes, element.nameAt - 1, element.end);
          values.encodeField(row, output, encodedName);
        });
        const { vector, instances } = await toPlain(batch);
        const columns = withOriginals(schema, vector.children.toSpliced(column, 1, values), edit);
        return rowsOf(schema, names, vector, columns, instances, [column]);
      };
    },
  };
}
