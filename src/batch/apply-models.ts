import { Mismatch } from '../bson/mismatch.js';
import { makeBuilder } from '../codec/make-builder.js';
import { StructVector } from '../codec/types/struct.js';
import type { Vector } from '../codec/vector.js';
import type { Field } from '../schema/data-type.js';
import type { Schema } from '../schema/schema.js';
import type { Fields } from '../support/objects.js';
import { Instantiator } from './instances.js';
import { RecordBatch } from './record-batch.js';
import { takeRows } from './reshape.js';

export interface ModelRules {
  /** False for rows from the user's code, which are in their final form. */
  readonly transforms: boolean;
  readonly nullsValues: boolean;
  /** Hears of each failure. Unless it throws or the value is nulled, the row is dropped. */
  onMismatch(row: number, mismatch: Mismatch): void;
}

/** Makes a batch of decoded columns. Only models with a transform or a constraint make their instances now. */
export function applyModels<Row>(schema: Schema<Row>, vector: StructVector, rules: ModelRules): RecordBatch<Row> {
  const transforms = rules.transforms && schema.models.transform;
  if (!transforms && !schema.models.constrain) return new RecordBatch(schema, vector);

  let index = 0;
  let hasChanged = transforms;
  const onRepair = (mismatch: Mismatch): void => {
    hasChanged = true;
    rules.onMismatch(index, mismatch);
  };
  const instantiator = new Instantiator({
    transforms,
    checks: true,
    onRepair: rules.nullsValues ? onRepair : undefined,
  });
  const rows: Fields[] = [];
  const kept: number[] = [];
  for (const row of vector.toArray()) {
    try {
      rows.push(instantiator.make(schema, row) as Fields);
      kept.push(index);
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error;
      rules.onMismatch(index, error);
    }
    index++;
  }
  const stored = takeRows(schema, vector, kept);
  const columns = hasChanged
    ? schema.fields.map((field, i) => columnAfter(field, rows, stored.children[i]))
    : stored.children;
  return new RecordBatch(schema, new StructVector(stored, stored.names, columns), rows as Row[]);
}

/** A column of the instances' values. One that a transform has given another type stays as it was stored. */
function columnAfter({ name, property = name, type }: Field, rows: readonly Fields[], stored: Vector): Vector {
  const builder = makeBuilder(type);
  builder.reserve(rows.length);
  rows.forEach((row, index) => {
    try {
      builder.accept(row[property] === undefined ? stored.get(index) : row[property], index);
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error;
      builder.rewind(index);
      builder.accept(stored.get(index), index);
    }
  });
  return builder.finish(rows.length);
}
