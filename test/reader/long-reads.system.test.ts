// After a hundred documents a read changes to generated loops. They must do just what the first ones do.
// A process keeps the loops that it has made, so this file needs the system tier, where it has a process of its own.
import fc from 'fast-check';
import { Double, Long, ObjectId } from 'mongodb';
import { DBReader, t } from 'tidemark';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { VALUES_BEFORE_GENERATING } from '../../src/codec/shortcut.js';
import { collections, comparable, decode, rowValue, schemaFor, SEED, wideSpecs } from '../support/arbitraries.js';
import { errorOf, range, rowsOf, withItems } from '../support/reading.js';

const ENOUGH = VALUES_BEFORE_GENERATING + 50;

it("generates loops for a long read only, and puts none of the user's text into them", async () => {
  const name = '`${process.exit()}*/"';
  const { reader } = await withItems(range(ENOUGH).map((_id) => ({ _id, [name]: [_id % 2 === 0] })));
  const fields = { [name]: t.array(t.boolean()) };
  const compile = vi.spyOn(globalThis, 'Function');
  onTestFinished(() => compile.mockRestore());
  const sources = () => compile.mock.calls.map((parts) => parts.join());

  expect(await (await reader(fields, { where: { _id: { $lt: 10 } } }).run()).count()).toBe(10);
  expect(sources()).toEqual([]);
  expect(await rowsOf(reader(fields))).toEqual(range(ENOUGH).map((_id) => ({ [name]: [_id % 2 === 0] })));
  expect(sources()).toEqual(
    expect.arrayContaining([expect.stringContaining('decodeFields'), expect.stringContaining('decodeItems')]),
  );
  expect(sources().join()).not.toContain('process');
});

it('reads generated schemas as the bson package does', async () => {
  const { items, mongo } = await withItems();
  const property = fc.asyncProperty(collections(wideSpecs, 6), async ({ spec, documents }) => {
    fc.pre(documents.length > 0);
    await items.deleteMany();
    const repeated = range(ENOUGH + 200).map((_id) => new Map(documents[_id % documents.length]).set('_id', _id));
    await items.insertMany(repeated, { forceServerObjectId: true });
    const last = await items.find({}, { raw: true }).sort({ _id: 1 }).skip(ENOUGH).toArray();
    const settings = { hint: { _id: 1 }, options: { batchSize: 550 } };
    const rows = await rowsOf(
      new DBReader({ connection: mongo, source: 'items', dfSchema: schemaFor(spec), ...settings }),
    );
    expect(comparable(rows.slice(ENOUGH))).toEqual(comparable(last.map((bytes) => rowValue(spec, decode(bytes)))));
  });
  await fc.assert(property, { seed: SEED, numRuns: 25, endOnFailure: true });
});

describe('documents that differ from the usual', () => {
  const fields = {
    _id: t.integer(),
    id: t.objectId().optional(),
    text: t.string().nullable(),
    count: t.long(),
    price: t.double().nullable().optional(),
    paid: t.boolean(),
    at: t.timestamp(),
    tags: t.array(t.string().nullable()),
    inner: t.struct({ n: t.integer(), words: t.array(t.string()).optional() }).nullable(),
  };
  const usual = {
    id: new ObjectId(),
    text: 'usual',
    count: Long.fromInt(1),
    price: 0.5,
    paid: true,
    at: new Date(0),
    tags: ['a', 'b'],
    inner: { n: 1, words: ['c'] },
  };
  const values = [
    ...[
      undefined,
      null,
      7,
      new Double(-0),
      0.5,
      Long.MAX_VALUE,
      false,
      new ObjectId(),
      {},
      { n: 'x' },
      { words: ['y', 1] },
    ],
    ...[8.64e15, -8.64e15, -1].map((time) => new Date(time)),
    ...[0, 1, 2, 3, 4, 127, 128, 129].flatMap((size) => ['x'.repeat(size), `${'x'.repeat(size)}é`]),
    ...[[], [null, 'a', 1, 'b'], range(120).map(String)],
  ];
  const odd = Object.keys(usual).flatMap((name) => values.map((value) => ({ ...usual, [name]: value })));

  async function load() {
    const loaded = await withItems();
    const documents = [...range(ENOUGH).map(() => usual), ...odd].map((document, _id) => ({ _id, ...document }));
    await loaded.items.insertMany(documents, { ignoreUndefined: true });
    return loaded;
  }

  it.each(['permissive', 'dropMalformed'])('meet the same fate under %s, early or late in a read', async (mode) => {
    const { reader } = await load();
    async function outcome(first: number) {
      const faults: unknown[] = [];
      const onMalformed = ({ id, path, expected, found }) => void faults.push({ id, path, expected, found });
      const rows = await rowsOf(reader(fields, { where: { _id: { $gte: first } }, options: { mode, onMalformed } }));
      return { rows: rows.filter(({ _id }) => _id >= ENOUGH), faults };
    }
    const early = await outcome(ENOUGH);
    expect(Math.min(early.rows.length, early.faults.length)).toBeGreaterThan(30);
    expect(await outcome(0)).toStrictEqual(early);
  });

  it('fail a read with the same error, early or late', async () => {
    const { reader } = await load();
    const last = ENOUGH + odd.findIndex(({ inner }) => inner?.words?.includes(1));
    const errorFor = (where) => errorOf(rowsOf(reader(fields, { where })));
    const late = await errorFor({ $or: [{ _id: { $lt: ENOUGH } }, { _id: last }] });
    expect(late).toMatchObject({ code: 'SCHEMA_MISMATCH', id: last, path: 'inner.words[1]' });
    expect(late.message).toBe((await errorFor({ _id: last })).message);
  });
});
