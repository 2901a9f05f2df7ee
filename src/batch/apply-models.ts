import { Mismatch } from '../bson/mismatch.js';
import { makeBuilder } from '../codec/make-builder.js';
import { StructVector } from '../codec/types/struct.js';
import type { Vector } from '../codec/vector.js';
import type { Field } from '../schema/data-type.js';
import type { Schema } from '../schema/schema.js';
import { SchemaMismatchError } from '../support/errors.js';
import type { Fields } from '../support/objects.js';
import { Instantiator } from './instances.js';
import { describeMismatch } from './mismatch-error.js';
import { RecordBatch } from './record-batch.js';
import { takeRows } from './reshape.js';

export interface ModelRules {
  /** False for rows from the user's code, which are in their final form. */
  readonly transforms: boolean;
  readonly nullsValues: boolean;
  /** Called for each failure. Unless it throws or the value is nulled, the row is dropped. */
  onMismatch(row: number, mismatch: Mismatch, dropsRow: boolean): void;
}

/** Makes a batch of decoded columns. Only models with a transform or a constraint make their instances now. */
export function applyModels<Row>(schema: Schema<Row>, vector: StructVector, rules: ModelRules): RecordBatch<Row> {
  const transforms = rules.transforms && schema.models.transform;
  if (!transforms && !schema.models.constrain) return new RecordBatch(schema, vector);

  let index = 0;
  let hasChanged = transforms;
  const onRepair = (mismatch: Mismatch): void => {
    hasChanged = true;
    rules.onMismatch(index, mismatch, false);
  };
  const instantiator = new Instantiator({ transforms, onRepair: rules.nullsValues ? onRepair : undefined });
  const rows: Fields[] = [];
  const kept: number[] = [];
  const values = vector.children.map((child) => child.toArray());
  const makeRow = vector.rowMaker();
  for (; index < vector.length; index++) {
    try {
      // One plain row at a time, so that it dies young.
      rows.push(instantiator.make(schema, makeRow(values, index)) as Fields);
      kept.push(index);
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error;
      rules.onMismatch(index, error, true);
    }
  }
  const stored = takeRows(schema, vector, kept);
  const columns = hasChanged
    ? schema.fields.map((field, i) =>
        isUntouched(field, rows, kept, values[i]) ? stored.children[i] : columnAfter(field, rows, stored.children[i]),
      )
    : stored.children;
  return new RecordBatch(schema, new StructVector(stored, stored.names, columns), rows as Row[]);
}

/** The types whose row values cannot be changed in place. */
const IMMUTABLE = new Set(['string', 'boolean', 'byte', 'short', 'integer', 'long', 'float', 'double']);

/** Whether each instance still has the value that was read, so that the column needs no second making. */
function isUntouched(
  { name, property = name, type }: Field,
  rows: readonly Fields[],
  kept: readonly number[],
  values: readonly unknown[],
): boolean {
  if (!IMMUTABLE.has(type.shape.kind)) return false;
  for (let i = 0; i < rows.length; i++) if (!Object.is(rows[i][property], values[kept[i]])) return false;
  return true;
}

/** A column of the instances' values. */
function columnAfter({ name, property = name, type }: Field, rows: readonly Fields[], stored: Vector): Vector {
  if (type.isRescued) return stored;
  const builder = makeBuilder(type);
  builder.reserve(rows.length);
  for (let index = 0; index < rows.length; index++) {
    const row = rows[index];
    try {
      builder.accept(row[property], index);
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error;
      Mismatch.under(error, property);
      const origin = { source: row.constructor.name, id: row._id };
      const { path, expected, found } = error;
      const message = `${describeMismatch(error, origin)} A transform made it, so the row can be read but not written. Give the frame a schema that fits, with df.map().`;
      stored.unfit = new SchemaMismatchError(message, { ...origin, path, expected, found });
      return stored;
    }
  }
  return builder.finish(rows.length);
}
