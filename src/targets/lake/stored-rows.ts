import { RecordBatch } from '../../batch/record-batch.js';
import { Mismatch } from '../../bson/mismatch.js';
import { ArrayVector } from '../../codec/types/array.js';
import { BinaryVector } from '../../codec/types/binary.js';
import type { DecimalVector } from '../../codec/types/decimal.js';
import { MapVector } from '../../codec/types/map.js';
import { StructVector } from '../../codec/types/struct.js';
import { ABSENT, NULL, type Slots, type Vector } from '../../codec/vector.js';
import type { DataType, Field } from '../../schema/data-type.js';
import type { Schema } from '../../schema/schema.js';
import { WriteError } from '../../support/errors.js';
import { printable, quote } from '../../support/text.js';
import { levelTexts } from '../files/partitions.js';
import { isStoredAsText, storedType, type StoredField } from './stored-schema.js';
import { asText, atScale, nullsOf, textsOf, widened, writeText } from './stored-values.js';

const NUMBERS = ['byte', 'short', 'integer', 'long', 'float', 'double', 'decimal'];
const ANY_DECIMAL = storedType({ kind: 'decimal' });

/**
 * A source's rows as a table of `schema` stores them. Rows that the table holds equal encode to equal BSON, whether they
 * come from here or from a data file.
 */
export function toStored(batch: RecordBatch, schema: Schema, target: string): RecordBatch {
  const rows = batch.storable();
  const converter = new Converter(target, (column) => column.field ?? column.name);
  const columns = schema.fields.map((column: StoredField) => {
    if (!column.level) return converter.column(rows, batch.schema.fields, column, undefined);
    // Delta reads an empty partition value as null.
    const texts = levelTexts(column.level, batch.schema, rows, target);
    const gaps = Uint8Array.from(texts, (text) => (text ? 0 : NULL));
    return textsOf({ length: rows.length, gaps }, (row, output) => writeText(texts[row]!, output));
  });
  return batchOf(schema, rows.length, columns);
}

export function batchOf(schema: Schema, length: number, columns: readonly Vector[]): RecordBatch {
  const names = schema.fields.map(({ name }) => name);
  return new RecordBatch(schema, new StructVector({ length, gaps: undefined }, names, columns));
}

/** A slot is null if it lacks a value for any reason, or its struct does. It may then hold anything. */
function slotsOf({ length, gaps }: Vector, outer: Uint8Array | undefined): Slots {
  if (!gaps) return { length, gaps: outer };
  if (!outer && !gaps.includes(ABSENT)) return { length, gaps };
  return { length, gaps: gaps.map((gap, slot) => (gap || outer?.[slot] ? NULL : 0)) };
}

/** Gives columns the types of a table. A field that the table lacks is left out, and a column without a field is null. */
export class Converter {
  constructor(
    private readonly target: string,
    private readonly fieldOf: (column: StoredField) => string,
  ) {}

  column(struct: StructVector, fields: readonly Field[], column: StoredField, outer: Uint8Array | undefined): Vector {
    const name = this.fieldOf(column);
    const index = indexesOf(fields).get(name);
    if (index === undefined) return nullsOf(column.type, struct.length);
    const vector = struct.children[index];
    return this.convert(vector, fields[index].type, column.type, slotsOf(vector, outer), column.name);
  }

  private convert(vector: Vector, from: DataType, to: DataType, slots: Slots, name: string): Vector {
    const [own, wanted] = [from.shape, to.shape];
    if (own.kind === 'struct' && wanted.kind === 'struct') {
      const children = wanted.fields.map((column) =>
        this.column(vector as StructVector, own.fields, column, slots.gaps),
      );
      const names = wanted.fields.map((column) => column.name);
      return new StructVector(slots, names, children);
    }
    if ('element' in own && 'element' in wanted && own.kind === wanted.kind) {
      const { offsets, keys, items } = vector as MapVector;
      const inner = this.convert(items, own.element, wanted.element, slotsOf(items, undefined), name);
      return own.kind === 'map' ? new MapVector(slots, offsets, keys, inner) : new ArrayVector(slots, offsets, inner);
    }
    if (own.kind === wanted.kind) {
      if (wanted.kind === 'binary') {
        const { offsets, data } = vector as BinaryVector;
        return new BinaryVector({ ...slots, offsets, data }, new Uint8Array(slots.length));
      }
      if (own.kind !== 'decimal' || wanted.kind !== 'decimal') return withSlots(vector, slots);
      if (own.precision !== undefined && own.scale! <= wanted.scale!)
        return atScale(vector as DecimalVector, wanted.scale!, slots);
    }
    if (slots.length === 0 || slots.gaps?.includes(0) === false) return nullsOf(to, slots.length);
    if (wanted.kind === 'string' && isStoredAsText(own)) return asText(vector, from, slots);
    if (NUMBERS.includes(own.kind) && (wanted.kind === 'string' || NUMBERS.includes(wanted.kind))) {
      const type = wanted.kind === 'string' ? ANY_DECIMAL : to;
      try {
        return this.convert(widened(withSlots(vector, slots), type), type, to, slots, name);
      } catch (error) {
        if (!(error instanceof Mismatch)) throw error;
      }
    }
    const { target } = this;
    throw new WriteError(
      `${printable(target)}: the column ${quote(name)} has values of the type ${from}, which cannot become ${to}. Declare the field as it was, or write to a new table.`,
      { reason: 'columnMismatch', facts: { column: name }, target, written: 0 },
    );
  }
}

const indexes = new WeakMap<readonly Field[], Map<string, number>>();

function indexesOf(fields: readonly Field[]): Map<string, number> {
  let found = indexes.get(fields);
  if (!found) indexes.set(fields, (found = new Map(fields.map(({ name }, index) => [name, index]))));
  return found;
}

/** The same buffers with other gaps. */
function withSlots(vector: Vector, slots: Slots): Vector {
  if (vector.gaps === slots.gaps) return vector;
  const Same = vector.constructor as new (parts: Slots, values: unknown) => Vector;
  const { offsets, data, bytes = vector.values } = vector as Vector & Record<'offsets' | 'data' | 'bytes', unknown>;
  return new Same({ ...slots, offsets, data } as Slots, bytes);
}
