import * as otherBson from 'bson';
import {
  Binary,
  BSONRegExp,
  BSONSymbol,
  Code,
  DBRef,
  Decimal128,
  Double,
  Int32,
  Long,
  MaxKey,
  MinKey,
  ObjectId,
  Timestamp,
  UUID,
} from 'mongodb';
import { ConfigError, DataFrame, DBWriter, SchemaMismatchError, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { errorOf, exactContents, rowsOf, withItems } from '../support/reading.js';

const oid = new ObjectId('650000000000000000000001');
const uuid = new UUID('00010203-0405-4607-8809-0a0b0c0d0e0f');
const time = new Date('2024-01-02T03:04:05.678Z');
const midnight = new Date('1960-02-29T00:00:00Z');
const decimal = (text: string) => Decimal128.fromString(text);
const long = (text: string) => Long.fromString(text);
const bytes = Buffer.from([1, 2, 3]);

// The type, the stored value, the row value and the value as it is written.
const fitting = [
  [t.string(), 'héllo 😀\0', 'héllo 😀\0', 'héllo 😀\0'],
  [t.string(), '\ufeff' + 'é'.repeat(5000), '\ufeff' + 'é'.repeat(5000), '\ufeff' + 'é'.repeat(5000)],
  [t.string(), new BSONSymbol('s'), 's', 's'],
  [t.string(), oid, oid.toHexString(), oid.toHexString()],
  [t.string(), new Code('x=1'), '{"$code": "x=1"}', '{"$code": "x=1"}'],
  [t.string(), new MinKey(), '{"$minKey": 1}', '{"$minKey": 1}'],
  [t.boolean(), true, true, true],
  [t.byte(), -128, -128, new Int32(-128)],
  [t.short(), new Double(32767), 32767, new Int32(32767)],
  [t.integer(), long('-2147483648'), -2147483648, new Int32(-2147483648)],
  [t.integer(), decimal('5.00'), 5, new Int32(5)],
  [t.long(), long('9007199254740993'), 9007199254740993n, long('9007199254740993')],
  [t.long(), -7, -7n, long('-7')],
  [t.long(), new Double(2 ** 62), 2n ** 62n, long('4611686018427387904')],
  [t.long(), decimal('-9223372036854775808'), -(2n ** 63n), Long.MIN_VALUE],
  [t.double(), 5, 5, new Double(5)],
  [t.double(), long('9007199254740992'), 2 ** 53, new Double(2 ** 53)],
  [t.double(), NaN, NaN, NaN],
  [t.double(), -0, -0, new Double(-0)],
  [t.float(), 0.1, Math.fround(0.1), Math.fround(0.1)],
  [t.decimal(), decimal('12.50'), decimal('12.50'), decimal('12.50')],
  [t.decimal(), decimal('NaN'), decimal('NaN'), decimal('NaN')],
  [t.decimal(), long('-9007199254740993'), decimal('-9007199254740993'), decimal('-9007199254740993')],
  [t.decimal(4, 2), decimal('99.990'), decimal('99.990'), decimal('99.990')],
  [t.decimal(4, 2), -99, decimal('-99'), decimal('-99')],
  [t.timestamp(), time, time, time],
  [t.date(), new Date(-8.64e15), new Date(-8.64e15), new Date(-8.64e15)],
  [t.timestamp(), new Timestamp({ t: 4e9, i: 3 }), new Date(4e12), new Date(4e12)],
  [t.day(), midnight, midnight, midnight],
  [t.objectId(), oid, oid, oid],
  [t.uuid(), uuid, uuid, uuid],
  [t.binary(), new Binary(bytes, 128), new Binary(bytes, 128), new Binary(bytes, 128)],
  [t.binary(), new Binary(bytes, 2), new Binary(bytes, 2), new Binary(bytes, 2)],
  [t.array(t.long().nullable()), [1, null], [1n, null], [long('1'), null]],
  [t.struct({ a: t.double() }), { b: 1, a: 2 }, { a: 2 }, { a: new Double(2) }],
  [
    t.struct({ $ref: t.string(), $id: t.objectId() }),
    new DBRef('users', oid),
    { $ref: 'users', $id: oid },
    new DBRef('users', oid),
  ],
  [t.map(t.array(t.string())), { 'a.b': ['x'], é: [] }, { 'a.b': ['x'], é: [] }, { 'a.b': ['x'], é: [] }],
  [t.null(), null, null, null],
  [t.any(), null, null, null],
  ...[
    new Double(5),
    new Int32(5),
    long('5'),
    new Timestamp({ t: 1, i: 2 }),
    new BSONRegExp('^a', 'ix'),
    new MaxKey(),
    new Code('f', { a: 'b' }),
    { a: [new Double(1), uuid] },
  ].map((value) => [t.any(), value, value, value]),
] as const;

const misfits = [
  [t.string(), 5, 'the Int32 5'],
  [t.string(), null, 'null'],
  [t.boolean(), 1, 'the Int32 1'],
  [t.byte(), 128, 'the Int32 128'],
  [t.short(), -32769, 'the Int32 -32769'],
  [t.integer(), 1.5, 'the double 1.5'],
  [t.integer(), long('4294967296'), 'the Int64 4294967296'],
  [t.integer(), '7', 'the string "7"'],
  [t.long(), new Double(2 ** 63), 'the double 9223372036854776000'],
  [t.long(), decimal('1.01'), 'the decimal 1.01'],
  [t.double(), long('9007199254740993'), 'the Int64 9007199254740993'],
  [t.double(), decimal('1.5'), 'the decimal 1.5'],
  [t.float(), 1e300, 'the double 1e+300'],
  [t.decimal(), 1.5, 'the double 1.5'],
  [t.decimal(4, 2), decimal('1.005'), 'the decimal 1.005'],
  [t.decimal(4, 2), decimal('100'), 'the decimal 100'],
  [t.decimal(4, 2), decimal('NaN'), 'the decimal NaN'],
  [t.day(), time, 'the date 2024-01-02T03:04:05.678Z'],
  [t.objectId(), oid.toHexString(), 'the string "650000000000000000000001"'],
  [t.uuid(), new Binary(Buffer.alloc(16), 3), '16 bytes of binary subtype 3'],
  [t.array(t.any()), {}, 'a document'],
  [t.map(t.any()), [], 'an array'],
  [t.null(), false, 'the boolean false'],
] as const;

describe('the type table', () => {
  it('reads and writes each value that fits', async () => {
    const documentOf = (place: number) => ({
      _id: 1,
      ...Object.fromEntries(fitting.map((entry, i) => [`f${i}`, entry[place]])),
    });
    const { db, mongo, reader } = await withItems([documentOf(1)]);
    await db.collection<any>('expected').insertOne(documentOf(3));
    const frame = await reader({ ...documentOf(0), _id: t.integer() }).run();

    const rows = await frame.toArray();
    expect(rows).toStrictEqual([documentOf(2)]);
    for await (const batch of frame)
      expect(fitting.map((_, i) => batch.column(`f${i}`).get(0))).toStrictEqual(fitting.map((entry) => entry[2]));

    await new DBWriter({ connection: mongo, target: 'columns' }).run(frame);
    await new DBWriter({ connection: mongo, target: 'rows' }).run(DataFrame.from(rows, frame.schema));
    expect(await exactContents(db, 'columns')).toEqual(await exactContents(db, 'expected'));
    expect(await exactContents(db, 'rows')).toEqual(await exactContents(db, 'expected'));
  });

  it('refuses each value that would be rounded, cut or nulled', async () => {
    const { reader } = await withItems(misfits.map(([, value], _id) => ({ _id, value })));
    for (const [_id, [type, , found]] of misfits.entries()) {
      const error = await errorOf(rowsOf(reader({ value: type }, { where: { _id } })));
      expect(error).toBeInstanceOf(SchemaMismatchError);
      expect(error).toMatchObject({
        code: 'SCHEMA_MISMATCH',
        source: 'items',
        id: _id,
        path: 'value',
        expected: String(type),
        found,
      });
    }
  });

  it('refuses a date that JavaScript cannot hold, and copies it as any', async () => {
    const { db, mongo, items, reader } = await withItems([{ _id: 1 }]);
    await items.updateOne({}, [{ $set: { at: { $toDate: long('9000000000000000000') } } }]);
    await expect(rowsOf(reader({ at: t.timestamp() }))).rejects.toThrow("a date outside JavaScript's range");
    await new DBWriter({ connection: mongo, target: 'copy' }).run(await reader({ at: t.any() }).run());
    expect(
      await db.collection('copy').countDocuments({ $expr: { $eq: [{ $toLong: '$at' }, long('9000000000000000000')] } }),
    ).toBe(1);
  });

  it('names the whole path, the cause and the remedy', async () => {
    const { reader } = await withItems([{ _id: oid, items: [{ qty: 1 }, { qty: 2 }, { qty: 'n/a\u001b[2J' }] }]);
    const error = await errorOf(rowsOf(reader({ items: t.array(t.struct({ qty: t.integer() })) })));
    expect(error.message).toContain(
      'items: document _id 650000000000000000000001 has the string "n/a\\u001b[2J" at items[2].qty, where the schema expects integer. Fix the document',
    );
    expect(error.id).toEqual(oid);
  });

  it('keeps null and missing apart as the modifiers say, also when written', async () => {
    const { db, mongo, reader } = await withItems([{ _id: 1 }, { _id: 2, nullable: null, both: null }]);
    const fields = {
      _id: t.integer(),
      nullable: t.string().nullable(),
      optional: t.struct({ a: t.long() }).optional(),
      both: t.array(t.string()).nullable().optional(),
    };
    const expected = [
      { _id: 1, nullable: null },
      { _id: 2, nullable: null, both: null },
    ];
    expect(await rowsOf(reader(fields))).toStrictEqual(expected);
    await new DBWriter({ connection: mongo, target: 'copy' }).run(await reader(fields).run());
    expect(await db.collection('copy').find().toArray()).toStrictEqual(expected);
    await expect(rowsOf(reader({ both: t.string().optional() }))).rejects.toThrow(/has null at both.*\.nullable\(\)/);
    await expect(rowsOf(reader({ both: t.any() }))).rejects.toThrow(/has no value at both.*\.optional\(\)/);
  });

  it('treats field names as data', async () => {
    const names = ['a.b', '$x', 'with space', `"quoted'`, 'Case', 'case', '__proto__', 'constructor', '', 'é'];
    const { db, mongo, items, reader } = await withItems();
    await items.insertOne(
      new Map<string, unknown>([['_id', 1], ...names.toReversed().map((name) => [name, `<${name}>`] as const)]),
      { forceServerObjectId: true },
    );
    const frame = await reader({
      _id: t.integer(),
      ...Object.fromEntries(names.map((name) => [name, t.string()])),
    }).run();
    const [row] = await frame.toArray();
    expect(Object.entries(row)).toEqual([['_id', 1], ...names.map((name) => [name, `<${name}>`])]);
    expect(Object.getPrototypeOf(row)).toBe(Object.prototype);
    await new DBWriter({ connection: mongo, target: 'copy' }).run(frame);
    expect(Object.entries((await db.collection('copy').findOne())!)).toEqual(Object.entries(row));
  });

  it('takes values from another copy of bson', async () => {
    const { db, mongo, reader } = await withItems([{ _id: oid }]);
    const _id = new otherBson.ObjectId(oid.toHexString());
    expect(_id).not.toBeInstanceOf(ObjectId);
    expect(await rowsOf(reader({ _id: t.objectId() }, { where: { _id } }))).toEqual([{ _id: oid }]);
    const schema = t.struct({ _id: t.objectId(), total: t.decimal() });
    await new DBWriter({ connection: mongo, target: 'copy' }).run(
      DataFrame.from([{ _id, total: otherBson.Decimal128.fromString('1.10') }], schema),
    );
    expect(await db.collection('copy').findOne()).toEqual({ _id: oid, total: decimal('1.10') });
  });

  it.each([
    [() => t.struct({ a: t.string as never }), 'Call it'],
    [() => t.struct({ a: 'string' as never }), 'where a type belongs'],
    [() => t.struct({ 'a\0': t.string() }), 'cannot name a BSON field'],
    [() => t.decimal(2, 3), 'a scale from 0 to the precision'],
    [() => t.array(t.string().optional() as never), 'cannot be optional'],
  ])('refuses a schema that cannot be: %s', (make, message) => {
    expect(make).toThrow(ConfigError);
    expect(make).toThrow(message);
  });
});
