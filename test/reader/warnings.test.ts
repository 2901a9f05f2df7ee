import { Long, ObjectId, UUID } from 'mongodb';
import { DBReader, IncrementalStrategy, MemoryHWMStore, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { incrementalJob, valued } from '../support/jobs.js';
import { errorOf, range, rowsOf, withItems } from '../support/reading.js';

const HEX = '650000000000000000000001';
const KEY = '00112233-4455-6677-8899-aabbccddeeff';
const ORDER = {
  _id: 1,
  at: new Date('2024-03-01T00:00:00Z'),
  owner: new ObjectId(HEX),
  key: new UUID(KEY),
  big: Long.fromString('9007199254740993'),
  qty: 100,
  zip: '12345',
  paid: true,
  lines: [{ sku: 'a', price: 5 }],
};
const ids = { _id: t.integer() };

describe('Extended JSON in a filter that is given as an object', () => {
  it.each([
    { at: { $date: '2024-03-01T00:00:00Z' } },
    { at: { $gte: { $date: 1_700_000_000_000 } } },
    { at: { $date: new Date('2024-03-01T00:00:00Z') } },
    { at: { $date: { $numberLong: '1709251200000' } } },
    { $or: [{ owner: { $in: [{ $oid: HEX }] } }] },
    { key: { $uuid: KEY } },
    { big: { $numberLong: '9007199254740993' } },
    { zip: { $regularExpression: { pattern: '^123', options: '' } } },
  ])('is read as the value that it spells: %j', async (where) => {
    const { reader, warnings } = await withItems([ORDER]);
    expect(await rowsOf(reader(ids, { where }))).toEqual([{ _id: 1 }]);
    expect(await rowsOf(reader(ids, { pipeline: { $match: where } }))).toEqual([{ _id: 1 }]);
    expect(warnings).toEqual([]);
  });

  it.each([{ $date: 'yesterday' }, { $oid: 'xyz' }])('is refused if it spells none: %j', async (at) => {
    const { reader } = await withItems();
    expect(() => reader(ids, { where: { at } })).toThrow(/where has a part in Extended JSON that spells no value/);
  });
});

describe('a filter that cannot mean what it says', () => {
  it.each([
    [{ at: { $gte: '2024-01-01' } }, 'Write { $date: "2024-01-01T00:00:00Z" }'],
    [{ owner: HEX }, `Write { $oid: "${HEX}" }`],
    [{ owner: { $nin: [HEX] } }, `Write { $oid: "${HEX}" }`],
    [{ key: KEY }, `Write { $uuid: "${KEY}" }`],
    [{ $or: [{ qty: '100' }, { paid: true }] }, 'Write 100, without quotes'],
    [{ zip: 12345 }, 'Write it as a text, "12345"'],
    [{ paid: 'true' }, 'Write true or false'],
    [{ lines: { $elemMatch: { price: '5' } } }, 'compares lines.price with "5"'],
    [{ $expr: { $lt: ['$at', '2025-01-01'] } }, 'compares at with'],
    [{ qyt: 100 }, 'names the field "qyt", which no document has. Did you mean "qty"?'],
    [{ 'lines.prise': { $ne: 5 } }, 'Did you mean "lines.price"?'],
    [{ at: /^2024/ }, 'matches at against the pattern "^2024"'],
    [{ owner: { $regex: '^65', $options: 'i' } }, 'a pattern matches only text'],
    [{ qty: { $not: { $regex: /^1/ } } }, 'a pattern matches only text'],
    [{ lines: { $elemMatch: { price: { $in: [/5/] } } } }, 'matches lines.price against'],
    ['{ "qty": { "$regex": "^1" } }', 'a pattern matches only text'],
    [{ at: { gte: new Date(0) } }, 'write $gte'],
    [{ qty: { gt: 1, $lt: 500 } }, 'write $gt.'],
    [{ owner: { oid: HEX } }, 'write $oid'],
    [{ lines: { elemMatch: { sku: 'a' } } }, 'write $elemMatch'],
    [{ or: [{ qty: 100 }] }, 'write $or'],
    [{ paid: { $ne: 0 } }, 'Write true or false'],
    [{ qty: { $nin: [null, '', '100'] } }, 'Write 100, without quotes'],
    [{ $or: [{ payd: null }, { payd: true }] }, 'Did you mean "paid"?'],
    [{ warehouse: 'north' }, 'names the field "warehouse", which no document has. Check its name.'],
  ])('gets one warning: %j', async (where, text) => {
    const { reader, mongo, warnings } = await withItems([ORDER]);
    const twice = reader(ids, { where });
    await rowsOf(twice);
    await rowsOf(twice);
    expect(warnings.splice(0)).toEqual([expect.stringContaining(text)]);
    await mongo.pipeline('items', typeof where === 'string' ? `{ "$match": ${where} }` : { $match: where }, {
      dfSchema: t.struct(ids),
    });
    expect(warnings).toEqual([expect.stringContaining(text)]);
  });

  it.each([
    { deletedAt: null },
    { archived: { $ne: true } },
    { qty: { $in: [100, '100'] } },
    { qty: 7, 'lines.0.sku': 'b' },
    { $or: [{ deletedAt: null }, { deletedAt: { $gt: new Date(0) } }] },
    { $or: [{ deletedAt: null }, { restoredAt: { $gt: new Date(0) } }] },
    { $or: [{ at: { $gte: new Date('2024-01-01') } }, { at: { $gte: '2024-01-01' } }] },
    { zip: { $nin: [null, '', 0, false] } },
    { at: { $nin: [null, '', 0, false] } },
    { at: { $ne: '' } },
    { zip: /^1/, qty: { $regex: '^m' } },
    { span: { gte: 1 } },
    { updatedAt: null },
    { rare: 1 },
    { qty: 'many' },
  ])('is not %j, which a rare document or a later one may meet', async (where) => {
    const { reader, warnings } = await withItems(
      range(500).map((_id) => ({
        ...ORDER,
        _id,
        span: { gte: 1 },
        createdAt: ORDER.at,
        ...(_id === 250 && { rare: 1, qty: 'many' }),
      })),
    );
    await rowsOf(reader(ids, { where }));
    expect(warnings).toEqual([]);
  });
});

describe('a field of the schema that no document has', () => {
  it.each([
    [{ payd: t.boolean().optional() }, '"payd", which no document has. Did you mean "paid"?'],
    [{ lines: t.array(t.struct({ skus: t.string().nullable() })) }, 'Did you mean "lines.sku"?'],
  ])('gets a warning', async (fields, text) => {
    const { reader, warnings } = await withItems([ORDER]);
    await rowsOf(reader({ ...ids, ...fields }));
    expect(warnings).toEqual([expect.stringContaining(text)]);
  });

  it('gets it beside the mismatch, if it is required', async () => {
    const { reader, warnings } = await withItems([ORDER]);
    expect((await errorOf(rowsOf(reader({ payd: t.boolean() })))).code).toBe('SCHEMA_MISMATCH');
    expect(warnings).toEqual([expect.stringContaining('Did you mean "paid"?')]);
  });

  it('gets it without a near name only if it is required', async () => {
    const { reader, warnings } = await withItems([{ ...ORDER, createdAt: ORDER.at }]);
    const warehouse = t.struct({ city: t.string() });
    const time = t.timestamp();
    await rowsOf(
      reader({ ...ids, warehouse: warehouse.optional(), deletedAt: time.nullable(), updatedAt: time.optional() }),
    );
    expect(warnings).toEqual([]);
    await errorOf(rowsOf(reader({ ...ids, warehouse })));
    expect(warnings).toEqual([expect.stringContaining('"warehouse", which no document has. Check its name.')]);
  });

  it('is not taken for a field that the schema has too', async () => {
    const { reader, warnings } = await withItems([{ _id: 1, paid: true }]);
    await rowsOf(reader({ ...ids, uid: t.string().optional(), paid: t.any(), payd: t.boolean().optional() }));
    expect(warnings).toEqual([]);
  });

  it('is not one that only other documents have, or that is always null', async () => {
    const { reader, warnings } = await withItems(
      range(500).map((_id) => ({ _id, v: null, ...(_id === 250 && { rare: 1 }) })),
    );
    await rowsOf(reader({ v: t.string().nullable(), rare: t.integer().optional() }, { where: { _id: 3 } }));
    expect(warnings).toEqual([]);
  });
});

describe('a mark on text', () => {
  it.each([
    ['9', '10', '"10" lies below "9"'],
    ['INV-99', 'INV-100', '"INV-100" lies below "INV-99"'],
    ['2024-03-01T12:00:00+02:00', '2024-03-01T11:00:00Z', 'lies below'],
    ['2024-03-01T12:00:00Z', '2024-03-02T12:00:00+02:00', 'differing offsets'],
    ['2024-03-01T12:00:00Z', '2024-03-01T12:00:00.5Z', 'lies below'],
    ['12/31/2023', '01/01/2024', 'not in the order of time'],
  ])('warns when %s is followed by %s', async (first, second, text) => {
    const { run, add, warnings } = await incrementalJob(t.string(), valued(first));
    await run();
    warnings.length = 0;
    await add(1, second);
    await run();
    expect(warnings).toEqual([expect.stringContaining(text)]);
  });

  it.each([
    'Mar 3 2024',
    'March 3rd, 2024',
    'Tue, 05 Mar 2024',
    'Tue 2024-03-05',
    '05-MAR-24',
    '05Mar2024',
    '2024-Mar-05',
    'March 2024',
    '5. Okt. 2024',
    '5 de marzo de 2024',
    '5/3/24',
    '05.03.24',
    '03/2024',
    '05032024',
    '2024-9-30',
    '2024-03-05 01:30 PM',
  ])('warns of %s before a row is lost', async (text) => {
    const { run, warnings } = await incrementalJob(t.string(), valued(text));
    await run();
    expect(warnings).toEqual([expect.stringContaining(`"${text}" are not in the order of time`)]);
  });

  it.each([
    [['2024-03-05 Tue', '2024-03-06 Wed']],
    [['20240305', '20240306']],
    [['OUT-2024-001', 'OUT-2024-002']],
    [['65dec2024feb000000000001', '65dec2024feb000000000002']],
    [['009', '010']],
    [['2024-03-01T12:00:00Z', '2024-03-02T01:00:00Z']],
    [['apple', 'pear']],
  ])('is content with %j', async (texts) => {
    const { run, warnings } = await incrementalJob(t.string(), valued(...texts));
    expect([await run(), warnings]).toEqual([[0, 1], []]);
  });

  it.each(['error', 'skip'])('is refused where the schema coerces it, under onStray %s', async (onStray) => {
    const { run } = await incrementalJob(t.integer().coerce(), valued('9', '10'), { onStray });
    await expect(run()).rejects.toThrow(/stores v as text, such as "9". The schema converts that for rows/);
  });
});

describe('a capped collection that overruns its reader', () => {
  async function capped() {
    const database = await freshDatabase();
    const log = await database.db.createCollection<any>('log', { capped: true, size: 1e6, max: 100 });
    const add = (count: number, first: number) => log.insertMany(range(count, first).map((_id) => ({ _id })));
    await add(100, 0);
    const settings = { connection: database.mongo, source: 'log', dfSchema: t.struct(ids) };
    return { ...database, add, settings };
  }

  it('during a read is an error that says what is lost', async () => {
    const { add, settings } = await capped();
    const read = async () => {
      let first = 100;
      for await (const batch of await new DBReader({ ...settings, options: { batchSize: 5 } }).run())
        await add(20 * batch.numRows, (first += 100));
    };
    expect(await errorOf(read())).toMatchObject({
      code: 'CONNECTION',
      message: expect.stringMatching(/dropped documents before they were read.*larger/),
    });
  });

  it('between runs gets a warning', async () => {
    const { add, settings, warnings } = await capped();
    const strategy = new IncrementalStrategy({ store: new MemoryHWMStore() });
    const run = () =>
      strategy.run(() => rowsOf(new DBReader({ ...settings, hwm: { name: 'log', expression: '_id' } })));
    await run();
    await add(50, 100);
    await run();
    expect(warnings).toEqual([]);
    await add(200, 150);
    await run();
    expect(warnings).toEqual([expect.stringMatching(/is capped.*at 149. Any between that and 250 are gone unread/)]);
  });
});
