import { StructVector } from '../codec/types/struct.js';
import type { DataType, Field } from '../schema/data-type.js';
import { checkType, Schema } from '../schema/schema.js';
import { setField, type Fields } from '../support/objects.js';
import { BatchDecoder } from './batch-decoder.js';
import { RecordBatch } from './record-batch.js';
import { encodeRows, pickColumns, takeRows } from './reshape.js';
import { RowCollector } from './row-collector.js';

/** A step from each batch of one frame to a batch of another. `start` is called once for each read. */
export interface Operation<From, To> {
  readonly schema: Schema<To>;
  start(): (batch: RecordBatch<From>) => RecordBatch<To> | Promise<RecordBatch<To>>;
}

/** A field under the name that rows give it. */
function asInRows({ name, property = name, type }: Field): Field {
  return { name: property, type };
}

function namesOf(schema: Schema): string[] {
  return schema.fields.map(({ name }) => name);
}

/** Transformed values exist only in a batch's instances, so plain rows are made of those. */
function carriedRows(batch: RecordBatch, names: readonly string[], replacements?: RecordBatch): Fields[] | undefined {
  const replaced = batch.instances && (replacements?.toRows() as Fields[] | undefined);
  const replacedNames = new Set(replacements && namesOf(replacements.schema));
  return (batch.instances as Fields[] | undefined)?.map((instance, index) => {
    const row: Fields = {};
    for (const name of names) {
      const value = (replacedNames.has(name) ? replaced![index] : instance)[name];
      if (value !== undefined) setField(row, name, value);
    }
    return row;
  });
}

export function select(from: Schema, chosen: readonly string[]): Operation<unknown, unknown> {
  const columns = chosen.map((name) => from.indexOf(name));
  const schema = new Schema(columns.map((column) => asInRows(from.fields[column])));
  const names = namesOf(schema);
  return {
    schema,
    start: () => (batch) =>
      new RecordBatch(schema, pickColumns(batch.vector, names, columns), carriedRows(batch, names)),
  };
}

/** Reads the columns again as they would be written, so that casting follows the type table. */
export function cast(from: Schema, types: Readonly<Record<string, DataType>>): Operation<unknown, unknown> {
  const fields = from.fields.map(asInRows);
  const columns = Object.entries(types).map(([name, type]) => {
    checkType(type, `df.cast(): the field ${name}`);
    const column = from.indexOf(name);
    fields[column] = { name: fields[column].name, type };
    return column;
  });
  const schema = new Schema(fields);
  const names = namesOf(schema);
  const recast = new Schema(columns.map((column) => ({ name: names[column], type: fields[column].type.coerce() })));
  // With the _id, an error can name the document.
  const encoded = [...new Set([...columns, names.indexOf('_id')])].filter((column) => column >= 0);
  return {
    schema,
    start: () => {
      const decoder = new BatchDecoder(recast, 'df.cast()');
      return (batch) => {
        const { vector } = batch;
        const stored = pickColumns(
          vector,
          encoded.map((column) => names[column]),
          encoded,
        );
        const result = decoder.decode(
          encodeRows(new RecordBatch(recast, stored).storable(), new Array(vector.length).keys()),
        );
        const children = vector.children.map(
          (child, column) => result.vector.children[columns.indexOf(column)] ?? child,
        );
        return new RecordBatch(schema, new StructVector(vector, names, children), carriedRows(batch, names, result));
      };
    },
  };
}

export function filter<Row>(schema: Schema<Row>, keep: (row: Row) => unknown): Operation<Row, Row> {
  return {
    schema,
    start: () => async (batch) => {
      const rows = batch.toRows();
      const kept: number[] = [];
      for (let index = 0; index < rows.length; index++) {
        const verdict = keep(rows[index]);
        if (isThenable(verdict) ? await verdict : verdict) kept.push(index);
      }
      return new RecordBatch(
        schema,
        takeRows(schema, batch.vector, kept),
        batch.instances && kept.map((index) => rows[index]),
      );
    },
  };
}

export function map<From, To>(schema: Schema<To>, convert: (row: From) => unknown): Operation<From, To> {
  return {
    schema,
    start: () => {
      const collector = new RowCollector(schema, 'df.map()');
      return async (batch) => {
        for (const row of batch.toRows()) {
          const result = convert(row);
          collector.add(isThenable(result) ? await result : result);
        }
        return collector.flush();
      };
    },
  };
}

function isThenable(value: unknown): boolean {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}
