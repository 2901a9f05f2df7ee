import { readFileSync } from 'node:fs';
import { BSON, Decimal128, ObjectId, Timestamp, UUID } from 'mongodb';
import { DataFrame, SchemaMismatchError, t, type Malformed } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { incrementalJob, valued } from '../support/jobs.js';
import { rowsOf, withItems } from '../support/reading.js';
import { hasSharedData, sharedPath } from '../support/shared-data.js';

const decimal = (text: string) => Decimal128.fromString(text);
const day = new Date('1969-12-31Z');

describe('coerce', () => {
  const REFUSED = Symbol('refused');
  const cases = [
    [t.string(), 1e21, '1.0E21'],
    [t.string(), { a: [1.5, 'é"'], at: new Date(0) }, '{"a": [1.5, "é\\""], "at": "1970-01-01T00:00:00Z"}'],
    [t.string(), null, REFUSED],
    [t.integer(), ' 42 ', 42],
    [t.integer(), '4.20e1', 42],
    [t.long(), '9007199254740993', 9007199254740993n],
    [t.double(), '-1.5e3', -1500],
    [t.double(), decimal('0.1'), 0.1],
    [t.decimal(), 0.1, decimal('0.1')],
    [t.decimal(5, 2), '12.50', decimal('12.50')],
    [t.timestamp(), '2024-01-02 03:04:05.678000+01:00', new Date('2024-01-02T02:04:05.678Z')],
    [t.day(), new Date(-1), day],
    [t.day(), '1970-01-01T01:00+02:00', day],
    [t.day(), new Timestamp({ t: 86_401, i: 1 }), new Date('1970-01-02Z')],
    [t.objectId(), 'AB'.repeat(12), new ObjectId('ab'.repeat(12))],
    [t.uuid(), '00010203-0405-4607-8809-0a0b0c0d0e0f', new UUID('00010203-0405-4607-8809-0a0b0c0d0e0f')],
    [t.array(t.struct({ n: t.byte() })), [{ n: '1' }], [{ n: 1 }]],
    ...['', '1.5', '1,000', '0x10', '12abc', '2147483648'].map((text) => [t.integer(), text, REFUSED] as const),
    ...['9007199254740993', '1e999', decimal('1e-999')].map((value) => [t.double(), value, REFUSED] as const),
    ...['01/02/2024', '2024-01-02T03:04', '2024-02-30', '2024-01-02T03:04:05.6789Z', 5].map(
      (value) => [t.timestamp(), value, REFUSED] as const,
    ),
    [t.decimal(), '1'.repeat(35), REFUSED],
    [t.objectId(), 'twelve bytes', REFUSED],
  ] as const;

  it('takes what spells a value unambiguously, from documents and from rows', async () => {
    const { reader } = await withItems(valued(...cases.map(([, value]) => value)));
    for (const [_id, [type, v, expected]] of cases.entries()) {
      const read = reader({ v: type.coerce() }, { where: { _id } });
      for (const rows of [() => rowsOf(read), () => DataFrame.from([{ v }], read.schema).toArray()]) {
        if (expected === REFUSED) await expect(rows(), String(v)).rejects.toThrow(SchemaMismatchError);
        else expect(await rows()).toEqual([{ v: expected }]);
      }
    }
  });

  it.skipIf(!hasSharedData)('reads each BSON type as the same text as Spark', async () => {
    const text = readFileSync(sharedPath('peers', 'spark-types.json'), 'utf8');
    const samples = Object.values<any>(BSON.EJSON.parse(text, { relaxed: false }));
    const { reader } = await withItems(valued(...samples.map(({ value }) => value)));
    expect(await rowsOf(reader({ v: t.string().coerce().nullable() }))).toEqual(
      samples.map(({ readAsStringType }) => ({ v: readAsStringType })),
    );
  });
});

describe('lenient modes', () => {
  const fields = {
    _id: t.integer(),
    note: t.string().nullable(),
    items: t.array(t.struct({ sku: t.string().optional(), qty: t.integer() }).nullable()),
    name: t.string(),
  };
  const documents = [
    { _id: 1, note: 5, items: [{ qty: 1 }, { sku: 'gone', qty: 'n/a' }, { sku: 'c', qty: 3 }], name: 'a' },
    { _id: 2, items: [null, { qty: 1 }], name: 7 },
    { _id: 3, note: 'fine', items: [{ sku: 'd', qty: 4 }], name: 'c' },
  ];

  async function read(mode: string) {
    const { reader, warnings } = await withItems(documents);
    const reported: Malformed[] = [];
    const onMalformed = async (malformed: Malformed) =>
      reported.push(await new Promise((resolve) => setImmediate(resolve, malformed)));
    const frame = await reader(fields, { options: { mode, onMalformed, batchSize: 3 } }).run();
    const rows = await frame.toArray();
    expect(frame.stats).toMatchObject({ rows: rows.length, malformed: 2 });
    expect(warnings).toEqual([expect.stringContaining('document _id 1 has the Int32 5 at note')]);
    expect(reported[0]).toEqual({
      id: 1,
      path: 'note',
      expected: 'string',
      found: 'the Int32 5',
      document: documents[0],
    });
    return { rows, places: reported.map(({ id, path }) => `${id} ${path}`) };
  }

  it('permissive nulls the nearest nullable value, and else drops the row', async () => {
    expect(await read('permissive')).toStrictEqual({
      rows: [{ _id: 1, note: null, items: [{ qty: 1 }, null, { sku: 'c', qty: 3 }], name: 'a' }, documents[2]],
      places: ['1 note', '1 items[1].qty', '2 name'],
    });
  });

  it('dropMalformed drops the row', async () => {
    expect(await read('dropMalformed')).toStrictEqual({ rows: [documents[2]], places: ['1 note', '2 name'] });
  });

  it('leaves the mark when onMalformed throws', async () => {
    const options = { mode: 'dropMalformed', onMalformed: () => Promise.reject(new Error('mine')) };
    const { run, mark } = await incrementalJob(t.integer(), valued(1.5), {}, { options });
    await expect(run()).rejects.toThrow('mine');
    expect(await mark()).toBeUndefined();
  });

  it('takes invalid UTF-8 for a mismatch, but only in a field that is read', async () => {
    const { reader, items } = await withItems();
    // The serializer lets an id write its own bytes, which here also spoil the string before it.
    const spoiler = Object.assign(new ObjectId(), {
      serializeInto: (buffer: Uint8Array, at: number) => (buffer.fill(0xff, at - 6, at - 4), 12),
    });
    await items.insertOne({ _id: 1, text: 'abcd', z: spoiler });
    for (const type of [t.string(), t.any()])
      await expect(rowsOf(reader({ text: type }))).rejects.toThrow('not valid UTF-8 at text');
    expect(
      await rowsOf(reader({ text: t.string().nullable() }, { options: { mode: 'permissive', onMalformed() {} } })),
    ).toEqual([{ text: null }]);
    expect(await rowsOf(reader({ _id: t.integer() }))).toEqual([{ _id: 1 }]);
  });
});
