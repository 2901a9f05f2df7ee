import { writeCanonicalNumber } from '../bson/canonical-numbers.js';
import { BsonInput } from '../bson/input.js';
import { BsonOutput } from '../bson/output.js';
import { DAY_MS, Tag, UUID_SUBTYPE } from '../bson/tags.js';
import { YEAR_10000_MS } from '../bson/to-json.js';
import { int64At, isFiniteDecimal, writeDecimal, writeDouble, writeDoubleWithPoint, writeInt64 } from './numbers.js';
import { Literal, QUOTE, type TextOutput } from './output.js';
import { writeDay, writeTime } from './times.js';

/** How the types that JSON lacks are spelt. */
export interface Dialect {
  /** The dialect for values under `t.any()`, if it is another. */
  readonly untyped?: Dialect;
  /** Whether a symbol is spelt as the string that it equals. */
  readonly symbolIsString?: boolean;
  double(output: TextOutput, value: number): void;
  long(output: TextOutput, view: DataView, at: number): void;
  decimal(output: TextOutput, view: DataView, at: number): void;
  time(output: TextOutput, view: DataView, at: number): void;
  day(output: TextOutput, days: number): void;
  objectId(output: TextOutput, bytes: Uint8Array, at: number): void;
  uuid(output: TextOutput, bytes: Buffer, at: number): void;
  binary(output: TextOutput, bytes: Buffer, start: number, end: number, subtype: number): void;
}

const DATE = new Literal('{"$date": "');
const LONG = new Literal('{"$numberLong": "');
const DECIMAL = new Literal('{"$numberDecimal": "');
const OBJECT_ID = new Literal('{"$oid": "');
const END = new Literal('"}');

function isRelaxedDate(time: number): boolean {
  return time >= 0 && time < YEAR_10000_MS;
}

function writeRelaxedDate(output: TextOutput, time: number): void {
  output.literal(DATE);
  writeTime(output, time, false);
  output.literal(END);
}

/** What `toReversibleJson` gives, byte for byte. */
export const EXTENDED: Dialect = {
  double(output, value) {
    if (Number.isFinite(value)) writeDoubleWithPoint(output, value);
    else output.ascii(`{"$numberDouble": "${value}"}`);
  },
  long(output, view, at) {
    output.literal(LONG);
    writeInt64(output, view, at);
    output.literal(END);
  },
  decimal(output, view, at) {
    output.literal(DECIMAL);
    writeDecimal(output, view, at);
    output.literal(END);
  },
  time(output, view, at) {
    const time = int64At(view, at);
    if (isRelaxedDate(time)) return writeRelaxedDate(output, time);
    output.ascii('{"$date": ');
    EXTENDED.long(output, view, at);
    output.ascii('}');
  },
  day(output, days) {
    const time = days * DAY_MS;
    if (isRelaxedDate(time)) writeRelaxedDate(output, time);
    else output.ascii(`{"$date": {"$numberLong": "${time}"}}`);
  },
  objectId(output, bytes, at) {
    output.literal(OBJECT_ID);
    output.hex(bytes, at, at + 12);
    output.literal(END);
  },
  uuid: (output, bytes, at) => EXTENDED.binary(output, bytes, at, at + 16, UUID_SUBTYPE),
  binary(output, bytes, start, end, subtype) {
    output.ascii('{"$binary": {"base64": "');
    output.ascii(bytes.toString('base64', start, end));
    output.ascii(`", "subType": "${subtype.toString(16).padStart(2, '0')}"}}`);
  },
};

const UUID_GROUPS = [0, 4, 6, 8, 10, 16];

/** Without wrappers, since the schema tells the type. Values under `t.any()` are `EXTENDED`. */
export const PLAIN: Dialect = {
  untyped: EXTENDED,
  double(output, value) {
    if (Number.isFinite(value)) writeDouble(output, value);
    else output.ascii(`"${value}"`);
  },
  long: writeInt64,
  decimal(output, view, at) {
    if (isFiniteDecimal(view, at)) return writeDecimal(output, view, at);
    output.byte(QUOTE);
    writeDecimal(output, view, at);
    output.byte(QUOTE);
  },
  time(output, view, at) {
    output.byte(QUOTE);
    writeTime(output, int64At(view, at), true);
    output.byte(QUOTE);
  },
  day(output, days) {
    output.byte(QUOTE);
    writeDay(output, days);
    output.byte(QUOTE);
  },
  objectId(output, bytes, at) {
    output.byte(QUOTE);
    output.hex(bytes, at, at + 12);
    output.byte(QUOTE);
  },
  uuid(output, bytes, at) {
    for (let group = 1; group < UUID_GROUPS.length; group++) {
      output.byte(group === 1 ? QUOTE : 0x2d);
      output.hex(bytes, at + UUID_GROUPS[group - 1], at + UUID_GROUPS[group]);
    }
    output.byte(QUOTE);
  },
  binary(output, bytes, start, end) {
    output.byte(QUOTE);
    output.ascii(bytes.toString('base64', start, end));
    output.byte(QUOTE);
  },
};

const given = new BsonInput(new Uint8Array(16));
const narrowed = new BsonOutput(16);

/** Writes the number that lies in `given`. */
function writeNarrowest(output: TextOutput, givenTag: number): void {
  narrowed.length = 0;
  const tag = writeCanonicalNumber(narrowed, given, { tag: givenTag, at: 0, end: 16 }, true);
  const { view } = narrowed;
  if (tag === Tag.Int32) output.integer(view.getInt32(0, true));
  else if (tag === Tag.Int64) EXTENDED.long(output, view, 0);
  else if (tag === Tag.Double) EXTENDED.double(output, view.getFloat64(0, true));
  else EXTENDED.decimal(output, view, 0);
}

/**
 * `EXTENDED` with each number in the narrowest type that holds it. Two values have the same text exactly if MongoDB
 * holds them equal, under whichever schema they were read, and `fromReversibleJson` gives an equal value back.
 */
export const CANONICAL: Dialect = {
  ...EXTENDED,
  symbolIsString: true,
  double(output, value) {
    if ((value | 0) === value) return output.integer(value);
    given.view.setFloat64(0, value, true);
    writeNarrowest(output, Tag.Double);
  },
  long(output, view, at) {
    const value = int64At(view, at);
    if ((value | 0) === value) output.integer(value);
    else EXTENDED.long(output, view, at);
  },
  decimal(output, view, at) {
    for (let i = 0; i < 16; i += 4) given.view.setInt32(i, view.getInt32(at + i));
    writeNarrowest(output, Tag.Decimal);
  },
};
