import {
  Binary,
  BSON,
  BSONRegExp,
  BSONSymbol,
  Code,
  Decimal128,
  Double,
  Int32,
  Long,
  MaxKey,
  MinKey,
  ObjectId,
  Timestamp,
  UUID,
} from 'bson';
import fc from 'fast-check';
import { type DataType, type Schema, t } from 'tidemark';

/** Fixed, so that a failure repeats. `TIDEMARK_TEST_SEED` explores other cases. */
export const SEED: number = Number(process.env.TIDEMARK_TEST_SEED ?? 20240229);

/** A type as plain data, so that what a test expects owes nothing to the library. */
export type Spec = { nullable?: boolean; optional?: boolean } & (
  { kind: keyof typeof STORED | 'any' } | { kind: 'array' | 'map'; element: Spec } | StructSpec
);
export interface StructSpec {
  kind: 'struct';
  fields: [string, Spec][];
}

const DAY_MS = 86_400_000;
const ODD_NAMES = [
  ...['', ' ', 'a', 'A', 'ab', 'a.b', '.', '$x', '0', '10', 'é', '😀', '\ufeff', 'a\nb', `"'\\`, '`', '${x}', '*/'],
  ...['__proto__', 'constructor', 'toString', 'toJSON', 'length', 'then', '_bsontype', 'struct', 'n'.repeat(300)],
];

const name = fc
  .oneof(fc.constantFrom(...ODD_NAMES), fc.string({ unit: 'binary', maxLength: 4 }), fc.stringMatching(/^[a-c]{1,3}$/))
  .filter((text) => !text.includes('\0') && text !== '_id');
const entriesOf = <Value>(value: fc.Arbitrary<Value>, maxLength: number) =>
  fc.uniqueArray(fc.tuple(name, value), { selector: ([key]) => key, maxLength });
/** Documents are Maps, which keep any order and any name. */
const documentOf = (value: fc.Arbitrary<unknown>) => entriesOf(value, 3).map((entries) => new Map(entries));

const signed = (bits: number) => {
  const max = 2n ** BigInt(bits - 1) - 1n;
  return fc.oneof(fc.constantFrom(-max - 1n, max, 0n), fc.bigInt(-max - 1n, max));
};
const bytes = (minLength: number, maxLength = minLength) => fc.uint8Array({ minLength, maxLength });
const text = fc.oneof(
  fc.string(),
  fc.string({ unit: 'binary' }),
  fc.constantFrom('', '\0', '\ufeffa', '\ufffd', 'é'.repeat(100)),
);
const int32 = (bits: number) => signed(bits).map((value) => new Int32(Number(value)));
const int64 = (bits: number) => signed(bits).map((value) => Long.fromBigInt(value));
const wholeDouble = (bits: number) => signed(bits).map((value) => new Double(Number(value)));
const wholeDecimal = (bits: number) => signed(bits).map((value) => Decimal128.fromString(`${value}.00`));
const whole = (bits: number) =>
  fc.oneof(int32(Math.min(bits, 32)), int64(bits), wholeDouble(Math.min(bits, 53)), wholeDecimal(bits));
const double = fc.oneof(fc.double(), fc.constantFrom(NaN, -0, Infinity, Number.MIN_VALUE)).map((v) => new Double(v));
const decimal = fc
  .oneof(
    fc.tuple(signed(112), fc.integer({ min: -6176, max: 6111 })).map((parts) => parts.join('E')),
    fc.constantFrom('NaN', '-Infinity', '-0', '1.50', '9'.repeat(34)),
  )
  .map((digits) => Decimal128.fromString(digits));
const objectId = bytes(12).map((id) => new ObjectId(id));
const uuid = bytes(16).map((id) => new UUID(id));
// The server replaces a timestamp of zero with its clock.
const timestamp = fc
  .tuple(fc.integer({ min: 1, max: 2 ** 32 - 1 }), fc.nat())
  .map(([seconds, i]) => new Timestamp({ t: seconds, i }));
const otherValues = fc.constantFrom(new MinKey(), new MaxKey(), new Code('f()'), new BSONRegExp('^é', 'im'));

/** For each scalar type, stored values that it reads. */
const STORED = {
  string: fc.oneof(
    { arbitrary: text, weight: 5 },
    text.map((value) => new BSONSymbol(value)),
    objectId,
    otherValues,
  ),
  boolean: fc.boolean(),
  byte: whole(8),
  short: whole(16),
  integer: whole(32),
  long: whole(64),
  double: fc.oneof(double, int32(32), int64(54)),
  float: fc.oneof(fc.float(), fc.double({ min: 0.1, max: 1e38, noNaN: true })).map((value) => new Double(value)),
  decimal: fc.oneof(decimal, int32(32), int64(64)),
  timestamp: fc.oneof(fc.date({ noInvalidDate: true }), timestamp),
  day: fc.integer({ min: -1e8, max: 1e8 }).map((days) => new Date(days * DAY_MS)),
  objectId,
  uuid,
  binary: fc.oneof(
    uuid,
    fc.tuple(bytes(0, 40), fc.constantFrom(0, 1, 2, 128, 255)).map(([data, subtype]) => new Binary(data, subtype)),
  ),
  null: fc.constant(null),
};

const anyScalar = fc.oneof(
  ...(Object.values(STORED) as fc.Arbitrary<unknown>[]),
  fc.constant(new Code('f', { a: 'b' })),
);
const around = (inner: fc.Arbitrary<unknown>) =>
  fc.oneof({ arbitrary: anyScalar, weight: 3 }, fc.array(inner, { maxLength: 3 }), documentOf(inner));
const anyValue = around(around(anyScalar));

const scalarSpec = fc
  .constantFrom(...Object.keys(STORED), 'any')
  .chain((kind) => fc.boolean().map((nullable) => ({ kind, nullable }) as Spec));

function specs(depth: number): fc.Arbitrary<Spec> {
  if (depth === 0) return scalarSpec;
  const inner = specs(depth - 1);
  return fc.oneof(
    { arbitrary: scalarSpec, weight: 3 },
    fc.record({ kind: fc.constantFrom('array', 'map'), element: inner, nullable: fc.boolean() }),
    fc.tuple(structsOf(inner, 4), fc.boolean()).map(([spec, nullable]) => ({ ...spec, nullable })),
  );
}

function structsOf(inner: fc.Arbitrary<Spec>, maxFields: number): fc.Arbitrary<StructSpec> {
  const field = fc.tuple(inner, fc.boolean()).map(([spec, optional]) => ({ ...spec, optional }));
  return entriesOf(field, maxFields).map((fields) => ({ kind: 'struct', fields }));
}

const withId = ({ fields }: StructSpec): StructSpec => ({
  kind: 'struct',
  fields: [['_id', { kind: 'integer' }], ...fields],
});

export const wideSpecs: fc.Arbitrary<StructSpec> = structsOf(specs(3), 10).map(withId);

/** One chain of up to 90 containers. The server stores 100 levels. */
export const deepSpecs: fc.Arbitrary<StructSpec> = fc
  .tuple(
    scalarSpec,
    fc.array(fc.tuple(fc.constantFrom('array', 'map', 'struct'), name), { minLength: 30, maxLength: 90, size: 'max' }),
  )
  .map(([leaf, levels]) =>
    levels.reduce<Spec>(
      (inner, [kind, key]) => (kind === 'struct' ? { kind, fields: [[key, inner]] } : { kind, element: inner }),
      leaf,
    ),
  )
  .map((spec) => withId({ kind: 'struct', fields: [['deep', spec]] }));

export function schemaFor(spec: StructSpec): Schema<any> {
  return t.struct(Object.fromEntries(spec.fields.map(([key, field]) => [key, typeFor(field)])));
}

function typeFor(spec: Spec): DataType {
  let type: DataType;
  if (spec.kind === 'struct') type = schemaFor(spec);
  else if ('element' in spec) type = t[spec.kind](typeFor(spec.element) as DataType<unknown, false>);
  else type = t[spec.kind]();
  if (spec.nullable) type = type.nullable();
  return spec.optional ? type.optional() : type;
}

const MISSING = Symbol('missing');

function storedValues(spec: Spec, depth: number): fc.Arbitrary<unknown> {
  const present = presentValues(spec, depth);
  return spec.nullable ? fc.option(present, { freq: 4 }) : present;
}

function presentValues(spec: Spec, depth: number): fc.Arbitrary<unknown> {
  if (spec.kind === 'struct') return storedStructs(spec, depth);
  if (!('element' in spec)) return spec.kind === 'any' ? anyValue : STORED[spec.kind];
  const element = storedValues(spec.element, depth + 1);
  // One value a level takes a deep chain to its end, and keeps it small.
  if (depth > 3) return fc.tuple(name, element).map((entry) => (spec.kind === 'map' ? new Map([entry]) : [entry[1]]));
  return spec.kind === 'map' ? documentOf(element) : fc.array(element, { maxLength: depth < 2 ? 12 : 2 });
}

function storedStructs({ fields }: StructSpec, depth: number): fc.Arbitrary<Map<string, unknown>> {
  const declared = fields.map(([key, spec]) => {
    const value = storedValues(spec, depth + 1);
    return fc.tuple(
      fc.constant(key),
      spec.optional || spec.nullable ? fc.option(value, { nil: MISSING, freq: 4 }) : value,
    );
  });
  const extra = entriesOf(anyValue, depth > 3 ? 0 : 2).map((all) =>
    all.filter(([key]) => fields.every(([known]) => known !== key)),
  );
  return fc
    .tuple(fc.tuple(...declared), extra)
    .map((parts) => parts.flat().filter(([, value]) => value !== MISSING))
    .chain((entries) => fc.shuffledSubarray(entries, { minLength: entries.length }))
    .map((entries) => new Map(entries));
}

/** A schema and documents that fit it, with `_id` counting from 0, fields in any order, and missing and extra ones. */
export function collections(schemas: fc.Arbitrary<StructSpec>, maxLength: number) {
  return schemas.chain((spec) =>
    fc.array(storedStructs(spec, 0), { minLength: 1, maxLength, size: 'max' }).map((documents) => ({
      spec,
      documents: documents.map((document, id) => new Map(document).set('_id', new Int32(id))),
    })),
  );
}

/** What the `bson` package decodes, with every BSON type kept apart. */
export function decode(document: Uint8Array): any {
  return BSON.deserialize(document, { promoteValues: false, bsonRegExp: true });
}

function classOf(value: any): string | undefined {
  if (value === null || value === undefined) return String(value);
  if (typeof value !== 'object') return typeof value;
  const prototype = Object.getPrototypeOf(value);
  return prototype._bsontype ?? prototype.constructor.name;
}

function exactInteger(value: any): bigint | undefined {
  const type = classOf(value);
  if (type === 'Long') return value.toBigInt();
  if (type === 'Int32' || type === 'Double') return Number.isInteger(value.value) ? BigInt(value.value) : undefined;
  const parts = type === 'Decimal128' && /^(-?\d+)\.?(\d*)(?:E(.+))?$/.exec(String(value));
  if (!parts) return undefined;
  const [digits, exponent] = [BigInt(parts[1] + parts[2]), Number(parts[3] ?? 0) - parts[2].length];
  const power = 10n ** BigInt(Math.abs(exponent));
  return exponent >= 0 ? digits * power : digits % power === 0n ? digits / power : undefined;
}

/** Stands where the type table gives no row value. It equals nothing that a read can give. */
const MISFIT = Symbol('misfit');
const BITS = { byte: 8, short: 16, integer: 32, long: 64 };

/** The type table: the row value for what `decode` gave. */
export function rowValue(spec: Spec, value: any): unknown {
  const type = classOf(value);
  if (spec.kind === 'any') return value;
  if (value === null || value === undefined) return spec.nullable || spec.kind === 'null' ? null : MISFIT;
  switch (spec.kind) {
    case 'struct':
      if (type !== 'Object') return MISFIT;
      return Object.fromEntries(
        spec.fields.flatMap(([key, field]) => {
          if (Object.hasOwn(value, key)) return [[key, rowValue(field, value[key])]];
          return field.optional ? [] : [[key, field.nullable ? null : MISFIT]];
        }),
      );
    case 'array':
      return type === 'Array' ? value.map((item: unknown) => rowValue(spec.element, item)) : MISFIT;
    case 'map':
      if (type !== 'Object') return MISFIT;
      return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, rowValue(spec.element, item)]));
    case 'string':
      return textOf(value);
    case 'byte':
    case 'short':
    case 'integer':
    case 'long': {
      const integer = exactInteger(value);
      if (integer === undefined || BigInt.asIntN(BITS[spec.kind], integer) !== integer) return MISFIT;
      return spec.kind === 'long' ? integer : Number(integer);
    }
    case 'double':
    case 'float': {
      const isExact = type === 'Long' && BigInt(Number(value.toBigInt())) === value.toBigInt();
      if (type !== 'Double' && type !== 'Int32' && !isExact) return MISFIT;
      const number = isExact ? Number(value.toBigInt()) : value.value;
      return spec.kind === 'float' ? Math.fround(number) : number;
    }
    case 'decimal':
      if (type === 'Int32' || type === 'Long') return Decimal128.fromString(String(value));
      return type === 'Decimal128' ? value : MISFIT;
    case 'timestamp':
    case 'day': {
      const time = type === 'Timestamp' ? value.t * 1000 : type === 'Date' ? value.getTime() : NaN;
      return time % (spec.kind === 'day' ? DAY_MS : 1) === 0 ? new Date(time) : MISFIT;
    }
    case 'uuid':
      return type === 'Binary' && value.sub_type === 4 && value.length() === 16 ? value : MISFIT;
    default:
      return type === { boolean: 'boolean', objectId: 'ObjectId', binary: 'Binary', null: 'null' }[spec.kind]
        ? value
        : MISFIT;
  }
}

function textOf(value: any): string | symbol {
  const quote = JSON.stringify;
  switch (classOf(value)) {
    case 'string':
    case 'BSONSymbol':
    case 'ObjectId':
      return value.toString();
    case 'Code':
      return value.scope ? `{"$code": ${quote(value.code)}, "$scope": {"a": "b"}}` : `{"$code": ${quote(value.code)}}`;
    case 'BSONRegExp':
      return `{"$regularExpression": {"pattern": ${quote(value.pattern)}, "options": ${quote(value.options)}}}`;
    case 'MinKey':
      return '{"$minKey": 1}';
    case 'MaxKey':
      return '{"$maxKey": 1}';
    default:
      return MISFIT;
  }
}

/** The BSON value that a row value is written as, in the form that `decode` gives. */
export function writtenValue(spec: Spec, value: any): unknown {
  if (value === null) return null;
  if (spec.kind === 'array') return value.map((item: unknown) => writtenValue(spec.element, item));
  if (spec.kind === 'map' || spec.kind === 'struct') {
    const specOf = (key: string) => (spec.kind === 'struct' ? new Map(spec.fields).get(key)! : spec.element);
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, writtenValue(specOf(key), item)]));
  }
  if (spec.kind === 'long') return Long.fromBigInt(value);
  if (spec.kind === 'double' || spec.kind === 'float') return new Double(value);
  return spec.kind in BITS ? new Int32(value) : value;
}

/** A value in a form that `toEqual` compares exactly, whatever its field names and whichever copy of `bson` made it. */
export function comparable(value: any): unknown {
  const type = classOf(value);
  if (value === null || typeof value !== 'object') return value;
  const hex = (data: Uint8Array) => Buffer.from(data).toString('hex');
  switch (type) {
    case 'Array':
      return [type, ...value.map(comparable)];
    case 'Object':
      return [
        type,
        ...Object.keys(value)
          .sort()
          .map((key) => [key, comparable(value[key])]),
      ];
    case 'Date':
    case 'Double':
    case 'Int32':
      return [type, value.valueOf()];
    case 'Decimal128':
      return [type, hex(value.bytes)];
    case 'Binary':
      return [type, value.sub_type, hex(value.value())];
    case 'Code':
      return [type, value.code, comparable(value.scope)];
    case 'BSONRegExp':
      return [type, value.pattern, [...value.options].sort()];
    default:
      return [type, BSON.EJSON.stringify(value, { relaxed: false })];
  }
}
