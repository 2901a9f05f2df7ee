import { Binary, BSONSymbol, Decimal128, Double, Long, MaxKey, MinKey, ObjectId, Timestamp, UUID } from 'mongodb';
import { ChangeStreamStrategy, DataFrame, DBReader, MemoryHWMStore, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { fromReversibleJson } from '../../../src/bson/from-json.js';
import { freshDatabase } from '../../support/database.js';
import { freshPostgres } from '../../support/postgres.js';
import { load } from './loading.js';

const HEX = '65000000000000000000000a';
const decimal = (text: string) => Decimal128.fromString(text);
const NUMBERS = [
  ...[
    '0',
    '-0',
    '1',
    '1.00',
    '0.5',
    '0.1',
    '0.10',
    '2147483647',
    '2147483648',
    '-2147483648',
    '1E+10',
    '1E+22',
    '1E+23',
  ],
  ...['9007199254740993', '9223372036854775807', '9223372036854775808', '-9223372036854775808', '1E+400', '10E+399'],
  ...['0.1000000000000000055511151231257827', '8.67361737988403547205962240695953E-19', '5E-324', '1E-6176'],
  ...['9.31322574615478515625E-10', '1267650600228229401496703205376', 'NaN', 'Infinity', '-Infinity'],
].flatMap((text) => [
  decimal(text),
  new Double(Number(text)),
  ...(/^-?\d+$/.test(text) ? [Long.fromBigInt(BigInt.asIntN(64, BigInt(text)))] : []),
]);
const SCALARS = [
  ...NUMBERS,
  ...[1, '1', 'null', null, true, 'true', '', '\0', '\ufffd', 'a', 'A', 'é', 'e\u0301', new BSONSymbol('a')],
  ...[HEX, new ObjectId(HEX), new Date(1), new Date(-1), new Date(8.64e15), new Timestamp({ t: 1, i: 1 })],
  ...[
    new MinKey(),
    new MaxKey(),
    new UUID('0'.repeat(32)),
    ...[0, 2, 3].map((kind) => new Binary(Buffer.alloc(16), kind)),
  ],
];
const IDS = [
  ...SCALARS.filter((id) => id !== null),
  ...SCALARS.map((a) => ({ a })),
  ...[{}, { a: 1, b: 2 }, { b: 2, a: 1 }, { a: 1, b: null }, { a: [1] }, { a: [decimal('1.0')] }, { a: { 0: 1 } }],
];

/** The text that each id gets. */
async function textsOf(type: any, ids: unknown[]): Promise<string[]> {
  const server = await freshPostgres();
  // The second key keeps equal ids in rows of their own.
  const rows = ids.map((id, _id) => ({ _id, id }));
  const frame = DataFrame.from(rows, t.struct({ _id: t.integer(), id: type }));
  await load(server, 'items', frame, { idFieldList: ['_id', 'id'] });
  return (await server.sql('select id from items order by _id')).map(({ id }) => id);
}

describe('the text of an id', () => {
  it('is equal exactly where MongoDB holds ids equal, and leads back to the document', async () => {
    const { db } = await freshDatabase();
    const items = db.collection<any>('items');
    const texts = await textsOf(t.any(), IDS);
    const firstOf = async (_id: unknown) => (await items.findOne({ _id: { $eq: _id } }))?.first;
    // The unique index keeps the first of the ids that are equal.
    const documents = IDS.map((_id, first) => ({ _id, first }));
    await expect(items.insertMany(documents, { ordered: false, forceServerObjectId: true })).rejects.toThrow('E11000');

    const expected = texts.map((text) => [text, texts.indexOf(text)]);
    expect(await Promise.all(texts.map(async (text, i) => [text, await firstOf(IDS[i])]))).toEqual(expected);
    expect(await Promise.all(texts.map(async (text) => [text, await firstOf(fromReversibleJson(text))]))).toEqual(
      expected,
    );
  });

  it('is readable', async () => {
    const ids = [decimal('1.00'), '1', new ObjectId(HEX), { shop: 'a', n: Long.ONE }];
    expect(await textsOf(t.any(), ids)).toEqual(['1', '"1"', `{"$oid": "${HEX}"}`, '{"shop": "a", "n": 1}']);
  });

  it('makes one row of equal ids', async () => {
    const server = await freshPostgres();
    const rows = [1, '1', decimal('1.0')].map((_id, n) => ({ _id, n }));
    await load(server, 'items', DataFrame.from(rows, t.struct({ _id: t.any(), n: t.integer() })));
    expect(await server.sql('select _id, n from items order by n')).toEqual([
      { _id: '"1"', n: 1 },
      { _id: '1', n: 2 },
    ]);
  });

  it('exists for the null _id of a collection whose changes are followed', async () => {
    const [{ db, mongo }, server] = await Promise.all([freshDatabase(), freshPostgres()]);
    await db.collection<any>('items').insertMany([{ _id: null }, { _id: 'null' }], { forceServerObjectId: true });
    const dfSchema = t.struct({ _id: t.any() });
    const reader = new DBReader({ connection: mongo, source: 'items', dfSchema, hwm: { name: 'copy' } });
    const strategy = new ChangeStreamStrategy({ store: new MemoryHWMStore() });
    await strategy.run(async () => load(server, 'items', await reader.run()));
    expect(await server.sql('select _id from items order by _id')).toEqual([{ _id: '"null"' }, { _id: 'null' }]);
  });

  it('is the same under any schema that reads the id', async () => {
    const ids = [
      { n: 1n, x: new Double(2), d: decimal('0.50'), at: new Date(0), key: new UUID(), tags: ['a'], note: null },
      {
        n: 2n ** 60n,
        x: new Double(2 ** 60),
        d: decimal('0.10'),
        at: new Date(-86_400_000),
        key: new UUID(),
        tags: [],
      },
    ];
    const struct = t.struct({
      ...{ n: t.long(), x: t.double(), d: t.decimal(5, 2), at: t.day(), key: t.uuid() },
      ...{ tags: t.array(t.string()), note: t.string().nullable().optional() },
    });
    const texts = await textsOf(t.any(), ids);
    expect(await textsOf(struct, ids)).toEqual(texts);
    expect(await textsOf(t.map(t.any()), ids)).toEqual(texts);
    expect(await textsOf(t.array(t.double()), [[1, 0.5]])).toEqual(['[1, 0.5]']);
  });
});
