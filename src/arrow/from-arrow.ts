import type * as Arrow from 'apache-arrow';
import { Decimal128, ObjectId, UUID } from 'mongodb';
import { DataFrame } from '../batch/data-frame.js';
import { fromReversibleJson } from '../bson/from-json.js';
import { DAY_MS } from '../bson/tags.js';
import type { DataType } from '../schema/data-type.js';
import { Schema } from '../schema/schema.js';
import { t } from '../schema/t.js';
import { ConfigError } from '../support/errors.js';
import { setField, type Fields } from '../support/objects.js';
import { messageOf, printable, quote, show } from '../support/text.js';
import { arrow, TYPE_KEY } from './load.js';
import { RESCUED_KEY, rescueNoteFor } from './rescue-note.js';

type Reader = (index: number) => unknown;

/** Our type for an Arrow field, and how to read its row values. One that would lose digits is read as text, and so refused. */
interface Conversion {
  readonly type: DataType;
  reader(data: Arrow.Data): Reader;
}

/** For types whose `get` gives an exact value. */
function simple(type: DataType, convert: (value: never) => unknown = (value) => value): Conversion {
  return {
    type,
    reader: (data) => {
      const vector = new (arrow().Vector)([data]);
      return (index) => convert(vector.get(index) as never);
    },
  };
}

function times(type: DataType, toMilliseconds: bigint, perMillisecond: bigint = 1n): Conversion {
  const timeOf = (units: bigint): unknown =>
    units % perMillisecond === 0n
      ? new Date(Number((units / perMillisecond) * toMilliseconds))
      : `${units} units, finer than milliseconds`;
  return { type, reader: (data) => (index) => timeOf(BigInt(data.values[index])) };
}

function decimalOf(text: string): unknown {
  try {
    return Decimal128.fromString(text);
  } catch {
    return text;
  }
}

function anyOf(text: string, name: string): unknown {
  try {
    return fromReversibleJson(text);
  } catch (cause) {
    throw new ConfigError(
      `fromArrow: the field ${quote(name)} has ${show(text)}, which is not valid Extended JSON: ${messageOf(cause)}. ` +
        `Correct it, or remove the field's metadata ${TYPE_KEY} to read it as text.`,
      { cause },
    );
  }
}

function decimals({ precision, scale, bitWidth }: Arrow.Decimal): Conversion {
  const words = bitWidth / 32;
  const type = precision <= 38 && scale >= 0 && scale <= precision ? t.decimal(precision, scale) : t.decimal();
  const decimalAt = ({ values }: Arrow.Data, index: number): unknown => {
    let units = 0n;
    for (let word = words - 1; word >= 0; word--) units = (units << 32n) | BigInt(values[index * words + word]);
    return decimalOf(`${BigInt.asIntN(bitWidth, units)}E${-scale}`);
  };
  return { type, reader: (data) => (index) => decimalAt(data, index) };
}

function lists(item: Conversion, type: DataType, gather: (items: never[]) => unknown): Conversion {
  return {
    type,
    reader: ({ children, valueOffsets, stride }) => {
      const read = item.reader(children[0]);
      const startOf = (index: number): number => (valueOffsets ? Number(valueOffsets[index]) : index * stride);
      const lengthOf = (index: number): number => startOf(index + 1) - startOf(index);
      return (index) => gather(Array.from({ length: lengthOf(index) }, (_, i) => read(startOf(index) + i) as never));
    },
  };
}

function structs(fields: readonly Arrow.Field[], rescueNote?: string): Conversion & { type: Schema } {
  const conversions = fields.map((field) => {
    const conversion = conversionOf(field);
    const isRescued = rescueNote !== undefined && field.metadata.get(RESCUED_KEY) === rescueNote;
    return isRescued ? { ...conversion, type: t.rescued() } : conversion;
  });
  return {
    type: new Schema(fields.map(({ name }, i) => ({ name, type: conversions[i].type }))),
    reader: ({ children }) => {
      const readers = conversions.map(({ reader }, i) => reader(children[i]));
      return (index) => {
        const row: Fields = {};
        readers.forEach((read, i) => setField(row, fields[i].name, read(index)));
        return row;
      };
    },
  };
}

function valuesOf({ name, type, metadata }: Arrow.Field): Conversion {
  const { DataType: kind, Type } = arrow();
  const own = metadata.get(TYPE_KEY);
  if (own === 'objectId') return simple(t.objectId(), (bytes: Uint8Array) => new ObjectId(bytes));
  if (own === 'uuid' || metadata.get('ARROW:extension:name') === 'arrow.uuid')
    return simple(t.uuid(), (bytes: Uint8Array) => new UUID(bytes));
  if (own === 'any') return simple(t.any(), (text: string) => anyOf(text, name));
  if (own === 'decimal') return simple(t.decimal(), decimalOf);
  if (kind.isNull(type)) return simple(t.null());
  if (kind.isBool(type)) return simple(t.boolean());
  if (kind.isInt(type)) {
    const byWidth = [t.byte(), t.short(), t.integer(), t.long(), t.decimal(20, 0)];
    return simple(byWidth[Math.log2(type.bitWidth / 8) + (type.isSigned ? 0 : 1)]);
  }
  if (kind.isFloat(type)) return simple(type.precision === arrow().Precision.DOUBLE ? t.double() : t.float());
  if (kind.isDecimal(type)) return decimals(type);
  if (kind.isDate(type)) return times(t.day(), type.unit === arrow().DateUnit.DAY ? BigInt(DAY_MS) : 1n);
  if (kind.isTimestamp(type)) {
    const perMillisecond = 1000n ** BigInt(Math.max(0, type.unit - 1));
    return times(t.timestamp(), type.unit === arrow().TimeUnit.SECOND ? 1000n : 1n, perMillisecond);
  }
  if (kind.isStruct(type)) return structs(type.children);
  if (kind.isDictionary(type)) {
    const { type: valueType, reader } = conversionOf(new (arrow().Field)(name, type.dictionary, false));
    return {
      type: valueType,
      reader: ({ dictionary, values }) => {
        const entries = dictionary!.data.flatMap((chunk) =>
          Array.from({ length: chunk.length }, (_, i) => i).map(reader(chunk)),
        );
        return (index) => entries[Number(values[index])];
      },
    };
  }
  if (kind.isMap(type)) {
    const entry = structs(type.children[0].type.children);
    const [key, value] = entry.type.fields;
    const gather = (pairs: Fields[]): unknown => new Map(pairs.map((pair) => [pair[key.name], pair[value.name]]));
    if (key.type.shape.kind === 'string') return lists(entry, t.map(value.type as DataType<unknown, false>), gather);
  }
  const typeName = Type[type.typeId];
  if (/Utf8/.test(typeName)) return simple(t.string());
  if (/Binary/.test(typeName)) return simple(t.binary());
  if (/^(Large|FixedSize)?List$/.test(typeName)) {
    const item = conversionOf(type.children[0]);
    return lists(item, t.array(item.type as DataType<unknown, false>), (items) => items);
  }
  throw new ConfigError(
    `fromArrow: the field ${quote(name)} has the type ${printable(String(type))}, which BSON lacks. Cast it, or leave it out with table.select().`,
  );
}

function conversionOf(field: Arrow.Field): Conversion {
  const { type, reader } = valuesOf(field);
  return {
    type: field.nullable ? type.nullable() : type,
    reader: (data) => {
      const read = reader(data);
      return (index) => (data.getValid(index) ? read(index) : null);
    },
  };
}

/** A frame of an Arrow table's rows. The types that `toArrow` noted in its fields' metadata come back as they were. */
export function fromArrow(table: Arrow.Table): DataFrame<Record<string, unknown>> {
  if (!Array.isArray(table?.batches))
    throw new ConfigError(`fromArrow() needs an Arrow table, not ${show(String(table))}.`);
  const { type, reader } = structs(table.schema.fields, rescueNoteFor(table.schema.fields));
  function* rows(): Generator<Fields> {
    for (const { data } of table.batches)
      for (let index = 0, read = reader(data); index < data.length; index++) yield read(index) as Fields;
  }
  return DataFrame.from({ [Symbol.iterator]: rows }, type as Schema<Fields>);
}
