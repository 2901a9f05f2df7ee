import fc from 'fast-check';
import { BSON, Decimal128, Double, Long, ObjectId } from 'mongodb';
import { describe, expect, it } from 'vitest';
import { grownText } from '../../jobs/init/schema-files.js';
import { BatchDecoder } from '../../src/batch/batch-decoder.js';
import { SchemaLearner, type LearnLimits } from '../../src/batch/schema-learner.js';
import { documentEnd, documentsOfSequence } from '../../src/bson/documents.js';
import { Tag } from '../../src/bson/tags.js';
import type { DataType } from '../../src/schema/data-type.js';
import { Observed, schemaFor } from '../../src/schema/infer.js';
import { packLearned, withLearned } from '../../src/schema/learned.js';
import { parseSchema } from '../../src/schema/parse-schema.js';
import type { Schema } from '../../src/schema/schema.js';
import { PLACEHOLDER, t } from '../../src/schema/t.js';
import { SEED } from '../support/arbitraries.js';
import { hasSharedData, loadShared } from '../support/shared-data.js';

const raw = (documents: object[]) => documentsOfSequence(Buffer.concat(documents.map((each) => BSON.serialize(each))));
const rescuing = (fields: Record<string, DataType>): Schema => t.struct({ ...fields, _rescued: t.rescued() }).exact();
const rowsOf = (schema: Schema, documents: object[]): any[] => [
  ...new BatchDecoder(schema, 'test').decode(raw(documents)),
];
const learn = (schema: Schema, documents: object[], limits?: LearnLimits) =>
  new SchemaLearner(schema, limits).learn(raw(documents));
const stored = (declared: Schema, evolved: Schema) => JSON.parse(JSON.stringify(packLearned(declared, evolved)));
const [decimal, HUGE] = [Decimal128.fromString, Long.fromBigInt(2n ** 60n + 1n)];

function inferred(documents: object[]): Schema {
  const [seen, { input, starts }] = [new Observed(), raw(documents)];
  for (const at of starts) seen.add(input, { tag: Tag.Document, at, end: documentEnd(input, at) });
  return parseSchema(
    JSON.stringify(schemaFor(seen, { mapTypes: true, rescue: true, isSample: false, minShare: 0.95 })),
  );
}

/** With numbers of all types as their text. */
function plain(value: any): unknown {
  if (Array.isArray(value)) return value.map(plain);
  if (['number', 'bigint'].includes(typeof value) || /^(Int32|Long|Double|Decimal128)$/.test(value?._bsontype))
    return { number: String(value).toLowerCase() };
  if (value?.constructor !== Object) return value;
  return Object.fromEntries(
    Object.entries(value).flatMap(([key, each]) => (key === '_rescued' ? [] : [[key, plain(each)]])),
  );
}

it.each<[DataType, unknown[], string]>([
  [t.byte(), [300], 'short'],
  [t.integer(), [Long.fromNumber(5e9)], 'long'],
  [t.integer(), [10000.5, Long.fromNumber(5e9)], 'double'],
  [t.integer(), [0.1, HUGE], 'decimal'],
  [t.long(), [0.1, 1e300, NaN], 'decimal'],
  [t.double(), [Long.fromNumber(2 ** 53), 7], 'double'],
  [t.double(), [decimal('1.50')], 'decimal'],
  [t.decimal(), [0.1], 'decimal'],
  [t.decimal(5, 2), [decimal('12345.6'), 0.125], 'decimal(8, 3)'],
  [t.array(t.integer()), [[1, null, 0.5]], 'array<double>'],
  [t.map(PLACEHOLDER), [{ a: [] }, { b: [true] }], 'map<array<boolean>>'],
  [PLACEHOLDER, [null, new Date(0)], 'timestamp'],
  [t.any(), [new Date(0)], 'any'],
])('grows %s for %s into %s', (type, values, expected) => {
  const documents = values.map((n) => ({ n }));
  const { schema, refused } = learn(rescuing({ n: type }), documents);
  expect([String(schema.fields[0].type), refused]).toEqual([expected, []]);
  const rows = rowsOf(parseSchema(JSON.stringify(schema)), documents);
  expect(rows.map((row) => [row._rescued, plain(row)])).toEqual(documents.map((each) => [null, plain(each)]));
});

it('keeps a type that cannot take a value, and makes room to rescue the row', () => {
  const declared = rescuing({ n: t.integer(), price: t.decimal(30, 0), at: t.timestamp() });
  const documents = [{ n: '5', price: decimal('1E-9'), _rescued: 1 }];
  const { schema, changes, refused } = learn(declared, documents);
  expect(changes.map(({ path, kind }) => `${path} ${kind}`)).toEqual(['n relaxed', 'price relaxed', 'at relaxed']);
  expect(refused.map(({ path, reason }) => `${path} ${reason}`)).toEqual([
    'n conflict',
    'price conflict',
    '_rescued reserved',
  ]);
  expect(rowsOf(schema, documents)[0]).toMatchObject({ n: null, _rescued: { n: '5' } });
  expect(learn(schema, documents).schema).toBe(schema);
  expect(rowsOf(rescuing({ n: t.decimal().nullable() }), [{ n: 0.5 }])[0].n).toBeNull();
});

it.each([
  [[new ObjectId()], 'objectId'],
  [[1], 'long'],
  [[1, 'a'], 'any'],
  [[{ a: 1 }], 'any'],
])('gives the first ids %s the type %s', (ids, expected) => {
  const { idType } = learn(
    rescuing({ _id: PLACEHOLDER }),
    ids.map((_id) => ({ _id })),
  ).schema;
  expect([String(idType), idType!.isNullable, idType!.isPlaceholder]).toEqual([expected, false, false]);
});

it("keeps to a destination's limits", () => {
  const { schema, refused } = learn(
    rescuing({ n: t.integer().nullable(), later: PLACEHOLDER }),
    [{ n: 0.5, later: 1, _version: 1, a: 1, b: 1 }],
    {
      forbids: ({ kind }) => kind !== 'added',
      isReserved: (name) => name === '_version',
      typeFor: (type) => (type.shape.kind === 'integer' ? t.long() : type),
      row: { bytes: 4, widthOf: () => 1 },
    },
  );
  expect(schema.fields.map(({ name, type }) => `${name} ${type}`)).toEqual([
    'n integer',
    'later any',
    '_rescued rescued',
    'a long',
  ]);
  expect(schema.fields[1].type.isPlaceholder).toBe(false);
  expect(refused.map(({ reason }) => reason)).toEqual(['forbidden', 'reserved', 'noRoom']);
});

it('stops at keys that are data, across restarts, and still learns elsewhere', () => {
  const declared = rescuing({});
  const keys = (from: number, value: unknown) =>
    Object.fromEntries(Array.from({ length: 150 }, (_, i) => [`u${from + i}`, value]));
  const first = withLearned(declared, stored(declared, learn(declared, [{ by: keys(0, 1) }]).schema));
  const { schema, refused } = learn(first, [{ by: keys(150, 1), note: 'x' }], { declared });
  expect(schema.fields.map(({ type }) => type.fieldCount)).toEqual([0, 200, 0]);
  expect(refused).toEqual([{ path: 'by', reason: 'tooManyFields', text: expect.stringContaining('"type": "map"') }]);
  expect(learn(declared, [{ by: keys(0, keys(0, 1)) }]).schema.fieldCount).toBe(2001);
});

it('lets an edit of the declared schema overrule what was learned', () => {
  const declared = rescuing({ a: t.integer(), b: t.integer(), gone: t.integer(), by: t.struct({ x: t.integer() }) });
  const { schema } = learn(declared, [{ a: 0.5, b: 0.5, gone: 0.5, by: { x: 1, y: 1 }, c: 0.5, d: 1 }]);
  const edited = rescuing({ a: t.string(), b: t.decimal(), by: t.map(t.long()), c: t.integer() });
  const { fields } = withLearned(edited, [null, { under: [], field: 7 }, ...stored(declared, schema)]);
  expect(fields.map(({ name, type }) => `${name} ${type}`).join()).toBe(
    'a string,b decimal,by map<long>,c double,_rescued rescued,d integer',
  );
});

it('edits a schema file that was written by hand', () => {
  const text = `{ "type": "struct", "fields": [
    { "name": "n", "type": "int", "nullable": false }, // mine
    { "name": "ns", "type": { "type": "array", "elementType": "decimal(3, 1)" }, "metadata": { "comment": "kept" } }] }`;
  const declared = parseSchema(text);
  const { schema } = learn(declared, [{ n: 0.5, ns: [0.25] }, { more: true }]);
  const grown = grownText(text, declared, schema);
  expect(parseSchema(grown).toJSON()).toEqual(schema.toJSON());
  expect(grown).toMatch(/"double".*mine\n.*decimal\(4,2\).*"kept"[^]*"more"/);
});

it('makes every document fit that has no conflict of type, and keeps its values', () => {
  const numbers = fc.oneof(
    fc.integer(),
    fc.constantFrom<unknown>(0.1, -2.5, 1e300, new Double(5), Long.fromNumber(5e9), HUGE, decimal('1.25')),
  );
  // A name has one family of types, but for "mixed".
  const { document } = fc.letrec<{ document: object; inner: object }>((tie) => {
    const orNull = (value: fc.Arbitrary<unknown>) => fc.option(value, { freq: 4 });
    const leaves = {
      n: orNull(numbers),
      s: orNull(fc.string()),
      ns: orNull(fc.array(orNull(numbers), { maxLength: 2 })),
    };
    const some = { requiredKeys: [], noNullPrototype: true };
    return {
      inner: fc.record(
        { ...leaves, deep: fc.array(fc.array(fc.record(leaves, some), { maxLength: 2 }), { maxLength: 2 }) },
        some,
      ),
      document: fc.record(
        {
          ...leaves,
          o: orNull(tie('inner')),
          os: fc.array(orNull(tie('inner')), { maxLength: 2 }),
          mixed: fc.oneof(numbers, fc.string()),
        },
        some,
      ),
    };
  });
  const batches = fc.array(fc.array(document, { minLength: 1, maxLength: 3 }), { minLength: 2, maxLength: 5 });
  const property = fc.property(batches, ([first, ...later]) => {
    const declared = inferred(first);
    let schema = declared;
    const seen: object[] = [...first];
    for (const batch of later) {
      const fitted = rowsOf(schema, seen).map((row) => row._rescued === null);
      const lesson = learn(schema, batch, { declared });
      expect(lesson.refused.filter(({ path }) => path !== 'mixed')).toEqual([]);
      const learned = stored(declared, lesson.schema);
      schema = withLearned(declared, learned);
      expect(schema.toJSON()).toEqual(lesson.schema.toJSON());
      expect(withLearned(schema, learned).toJSON()).toEqual(schema.toJSON());
      seen.push(...batch);
      rowsOf(schema, seen).forEach((row, i) => {
        if (row._rescued === null) return expect(plain(row)).toEqual(plain(seen[i]));
        const { mixed, ...rest } = seen[i] as any;
        expect([fitted[i] ?? false, mixed === undefined, rowsOf(schema, [rest])[0]._rescued]).toEqual([
          false,
          false,
          null,
        ]);
      });
    }
    expect(parseSchema(grownText(JSON.stringify(declared), declared, schema)).toJSON()).toEqual(schema.toJSON());
  });
  fc.assert(property, { seed: SEED, numRuns: Number(process.env.PROPERTY_RUNS ?? 60) });
});

describe.skipIf(!hasSharedData)('on sample data', () => {
  it.each(['accounts', 'countries', 'profiles', 'theaters'])('learns %s from its first ten documents', (name) => {
    const documents = loadShared(name);
    const learner = new SchemaLearner(inferred(documents.slice(0, 10)));
    for (let at = 10; at < documents.length; at += 7)
      expect(learner.learn(raw(documents.slice(at, at + 7))).refused).toEqual([]);
    const rows = rowsOf(learner.schema, documents);
    expect(rows.filter((row) => row._rescued !== null)).toEqual([]);
    expect(rows.map(plain)).toEqual(documents.map(plain));
  });
});
