import { StructVector } from '../codec/types/struct.js';
import type { DataType, Field } from '../schema/data-type.js';
import { checkType, Schema } from '../schema/schema.js';
import { setField, type Fields } from '../support/objects.js';
import { BatchDecoder, type Fault } from './batch-decoder.js';
import type { Leniency } from './frame-source.js';
import type { Shaping } from './frame-source.js';
import { RecordBatch } from './record-batch.js';
import { encodeRows, pickColumns, takeRows } from './reshape.js';
import { RowCollector } from './row-collector.js';

/** A step from each batch of one frame to a batch of another. `start` is called once for each read. */
export interface Operation<From, To> {
  readonly schema: Schema<To>;
  /** Whether the schema alone shows that rows get other ids. */
  readonly changesId?: boolean;
  readonly shaping?: Shaping;
  start(): (batch: RecordBatch<From>) => RecordBatch<To> | Promise<RecordBatch<To>>;
}

/** A field under the name that rows give it. */
export function asInRows({ name, property = name, type }: Field): Field {
  return { name: property, type };
}

export function namesOf(schema: Schema): string[] {
  return schema.fields.map(({ name }) => name);
}

/** Transformed values exist only in a batch's instances, so plain rows are made of those. */
export function carriedRows(
  batch: RecordBatch,
  names: readonly string[],
  replacements?: RecordBatch,
): Fields[] | undefined {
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
  const schema = new Schema(columns.map((column) => asInRows(from.fields[column]))).withoutRescue();
  const names = namesOf(schema);
  return {
    schema,
    start: () => (batch) =>
      new RecordBatch(schema, pickColumns(batch.vector, names, columns), carriedRows(batch, names)),
  };
}

/** Reads the columns again as they would be written, so that casting follows the type table. */
export function cast(
  from: Schema,
  types: Readonly<Record<string, DataType>>,
  leniency?: Leniency,
): Operation<unknown, unknown> {
  const fields = from.fields.map(asInRows);
  const columns = Object.entries(types).map(([name, type]) => {
    checkType(type, `df.cast(): the field ${name}`);
    const column = from.indexOf(name);
    fields[column] = { name: fields[column].name, type };
    return column;
  });
  const schema = new Schema(fields).withoutRescue();
  const names = namesOf(schema);
  const recast = new Schema(
    columns.map((column) => ({ name: names[column], type: schema.fields[column].type.coerce() })),
  );
  // With the _id, an error can name the document.
  const encoded = [...new Set([...columns, names.indexOf('_id')])].filter((column) => column >= 0);
  const encodedNames = encoded.map((column) => names[column]);
  return {
    schema,
    start: () => {
      const decoder = new BatchDecoder(recast, 'df.cast()', leniency?.mode);
      return async (whole) => {
        const stored = pickColumns(whole.vector, encodedNames, encoded);
        const documents = encodeRows(new RecordBatch(recast, stored).storable(), new Array(whole.numRows).keys());
        const faults: Fault[] = [];
        const result = decoder.decode(documents, faults);
        let batch = whole;
        if (leniency && faults.length > 0) {
          const rowAt = new Map(documents.starts.map((start, row) => [start, row]));
          await reportCast(leniency, whole, faults, rowAt);
          const dropped = new Set(faults.filter(({ dropsRow }) => dropsRow).map(({ start }) => rowAt.get(start)));
          const kept = [...rowAt.values()].filter((row) => !dropped.has(row));
          batch = rowsAt(whole, kept);
        }
        const { vector } = batch;
        const children = vector.children.map(
          (child, column) => result.vector.children[columns.indexOf(column)] ?? child,
        );
        return new RecordBatch(schema, new StructVector(vector, names, children), carriedRows(batch, names, result));
      };
    },
  };
}

/** Tells of the faults of a cast, each with its whole row. `rowAt` gives the row of a fault's `start`. */
function reportCast(
  leniency: Leniency,
  { vector }: RecordBatch,
  faults: readonly Fault[],
  rowAt: Map<number, number>,
): Promise<void> {
  const faulty = [...new Set(faults.map(({ start }) => start))];
  const rows = faulty.map((start) => rowAt.get(start)!);
  const { input, starts } = encodeRows(vector, rows);
  const moved = new Map(faulty.map((start, i) => [start, starts[i]]));
  const inWholeRows = faults.map((fault) => ({ ...fault, start: moved.get(fault.start)! }));
  return leniency.report(input, inWholeRows);
}

function rowsAt<Row>({ schema, vector, instances }: RecordBatch<Row>, kept: readonly number[]): RecordBatch<Row> {
  return new RecordBatch(schema, takeRows(schema, vector, kept), instances && kept.map((index) => instances[index]));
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
      return rowsAt(batch, kept);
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

export function isThenable(value: unknown): boolean {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}
