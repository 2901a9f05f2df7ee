import { Binary, Decimal128, Double, Int32, Long, ObjectId, UUID } from 'mongodb';
import { idOf } from '../../../bson/documents.js';
import { fromReversibleJson } from '../../../bson/from-json.js';
import { keyAt } from '../../../bson/ids.js';
import { serializeValue } from '../../../bson/serialize.js';
import { DAY_MS, MAX_DATE_MS } from '../../../bson/tags.js';
import { CANONICAL } from '../../../json/dialects.js';
import { TextOutput } from '../../../json/output.js';
import { UntypedWriter } from '../../../json/untyped.js';
import type { Field } from '../../../schema/data-type.js';
import type { RowName } from '../../comparison.js';

type EncodedId = ReturnType<typeof serializeValue> & { value: unknown };

const WHOLE = /^-?\d+(?=(\.0*)?$)/;

function wholeOf(text: string, bits: number): bigint | undefined {
  const digits = WHOLE.exec(text)?.[0];
  return digits && BigInt.asIntN(bits, BigInt(digits)) === BigInt(digits) ? BigInt(digits) : undefined;
}

function timeOf(text: string, unit: number): Date | undefined {
  const time = Number(wholeOf(text, 64));
  return Math.abs(time) <= MAX_DATE_MS && time % unit === 0 ? new Date(time) : undefined;
}

/** A numeric spells out the zeros that a Decimal128 keeps in its exponent. */
function decimalOf(text: string): Decimal128 {
  return Decimal128.fromString(
    text.length > 34 ? text.replace(/(?<=^-?\d*[1-9])0+$/, ({ length }) => `E${length}`) : text,
  );
}

/** Another spelling, such as `1.0`, must not pass for the id whose row is `1`. */
function fromCanonical(text: string): unknown {
  const value = fromReversibleJson(text);
  const { input, tag, at, end } = serializeValue(value);
  const output = new TextOutput(2 * text.length);
  new UntypedWriter(output, CANONICAL, input, true, undefined).value(tag, at, end, 0);
  return output.bytes.toString('utf8', 0, output.length) === text ? value : undefined;
}

/** The value that is stored as this text. If there is none, it throws or gives undefined. */
function sourceIdOf({ type }: Field, text: string, subtype: number | undefined): unknown {
  switch (type.shape.kind) {
    case 'string':
      return text;
    case 'objectId':
      return /^[0-9a-f]{24}$/.test(text) ? new ObjectId(text) : undefined;
    case 'uuid':
      return new UUID(text).toString() === text ? new UUID(text) : undefined;
    case 'binary':
      return new Binary(Buffer.from(text, 'hex'), subtype);
    case 'boolean':
      return text === 'true';
    case 'byte':
    case 'short':
    case 'integer':
      return wholeOf(text, 32) === undefined ? undefined : new Int32(Number(text));
    case 'long':
      return wholeOf(text, 64) === undefined ? undefined : Long.fromBigInt(wholeOf(text, 64)!);
    case 'float':
      return new Double(Math.fround(Number(text)));
    case 'double':
      return new Double(Number(text));
    case 'decimal':
      return decimalOf(text);
    case 'timestamp':
      return timeOf(text, 1);
    case 'day':
      return timeOf(text, DAY_MS);
    case 'null':
      return undefined;
    default:
      return fromCanonical(text);
  }
}

/** Turns the ids of a table back into those of a frame. */
export class RowNames {
  constructor(
    private readonly fields: readonly Field[],
    /** Of each binary id. `bytea` has none, and a frame only one. */
    private readonly subtypes: ReadonlyMap<string, number>,
  ) {}

  nameOf(key: string, texts: readonly (string | null)[]): RowName {
    const { fields } = this;
    if (fields.length === 0) return { key, idKey: undefined, id: undefined };
    const ids = fields.map((field, i) => this.encode(field, texts[i]));
    const shown = ids.map((id, i) => (id ? idOf(id.input, 0, '') : texts[i]));
    const id = fields.length > 1 ? Object.fromEntries(fields.map(({ name }, i) => [name, shown[i]])) : shown[0];
    if (!ids.every((each) => each !== undefined)) return { key, id, idKey: undefined };
    const whole =
      fields.length > 1 ? serializeValue(new Map(fields.map(({ name }, i) => [name, ids[i].value]))) : ids[0];
    return { key, id, idKey: keyAt(whole.input, whole) };
  }

  /** Undefined if no value is stored as this text. */
  private encode(field: Field, text: string | null): EncodedId | undefined {
    try {
      const value = text === null ? null : sourceIdOf(field, text, this.subtypes.get(field.name));
      return value === undefined ? undefined : Object.assign(serializeValue(value), { value });
    } catch {
      return undefined;
    }
  }
}
