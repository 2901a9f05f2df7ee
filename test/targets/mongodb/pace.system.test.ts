import { Decimal128, Double, Long, ObjectId } from 'mongodb';
import { ChangeStreamStrategy, DBWriter, MemoryHWMStore, t, type WriteOptions } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { errorOf, monitored, range, withItems } from '../../support/reading.js';

const SIZE = 4096;
const ITEM = { _id: t.any(), n: t.integer() };
/** Requests that are small, so that a few rows make many. */
const SMALL = { maxBatchSize: 256 };

async function setUp() {
  const database = await withItems(range(SIZE).map((n) => ({ _id: n, n })));
  const { mongo, client } = monitored(database);
  const seen = { sizes: [] as number[], inFlight: 0, mostInFlight: 0 };
  const isWrite = (name: string) => name === 'insert' || name === 'update';
  client.on('commandStarted', ({ commandName, command }) => {
    if (!isWrite(commandName)) return;
    seen.sizes.push((command.documents ?? command.updates).length);
    seen.mostInFlight = Math.max(seen.mostInFlight, ++seen.inFlight);
  });
  client.on('commandSucceeded', ({ commandName }) => void (isWrite(commandName) && seen.inFlight--));
  // With connections at hand, a request starts in the turn in which it is sent.
  await Promise.all(range(4).map(() => client.db(database.name).command({ ping: 1 })));
  const writer = (options: WriteOptions = {}) => new DBWriter({ connection: mongo, target: 'copy', options });
  const copy = async (options?: WriteOptions, settings = {}) =>
    writer(options).run(await database.reader(ITEM, settings).run());
  return { ...database, seen, writer, copy, target: database.db.collection<any>('copy') };
}

describe('a long copy of a collection', () => {
  it('grows its requests, and counts new and known rows', async () => {
    const { copy, seen, target, items } = await setUp();
    await target.insertOne({ _id: 4000, n: -1 });
    expect(await copy()).toEqual({ rows: SIZE, inserted: SIZE - 1, updated: 1, skipped: 0 });
    expect(seen.sizes[0]).toBe(512);
    expect(Math.max(...seen.sizes)).toBeGreaterThan(512);
    expect(await target.find().sort({ _id: 1 }).toArray()).toEqual(await items.find().toArray());
  });

  it('overlaps requests of the size that was given, and calls onProgress one at a time', async () => {
    const { copy, seen, target } = await setUp();
    const calls: string[] = [];
    const onProgress = async () => {
      calls.push('start');
      await target.findOne();
      calls.push('end');
    };
    expect((await copy({ ...SMALL, onProgress })).inserted).toBe(SIZE);
    expect(seen.sizes).toEqual(range(16).map(() => 256));
    expect(seen.mostInFlight).toBeGreaterThan(1);
    expect(calls).toEqual(range(16).flatMap(() => ['start', 'end']));
  });

  it('overlaps in the first copy of a change stream', async () => {
    const { reader, writer, seen, target } = await setUp();
    const changes = reader(ITEM, { hwm: { name: 'items' } });
    await new ChangeStreamStrategy({ store: new MemoryHWMStore() }).run(async () =>
      writer(SMALL).run(await changes.run()),
    );
    expect(seen.mostInFlight).toBeGreaterThan(1);
    expect(await target.countDocuments()).toBe(SIZE);
  });

  it('goes one request at a time wherever the order can matter', async () => {
    const { copy, seen, db, target } = await setUp();
    const cases = {
      ordered: () => copy({ ...SMALL, ordered: true }),
      sorted: () => copy(SMALL, { pipeline: [{ $sort: { n: -1 } }] }),
      hinted: () => copy(SMALL, { hint: { _id: 1 } }),
      unique: () => target.createIndex({ n: 1 }, { unique: true }).then(() => copy(SMALL)),
      capped: () => db.createCollection('copy', { capped: true, size: 2 ** 20 }).then(() => copy(SMALL)),
      collated: () => db.createCollection('copy', { collation: { locale: 'en', strength: 1 } }).then(() => copy(SMALL)),
    };
    for (const [name, run] of Object.entries(cases)) {
      expect([name, (await run()).inserted, seen.mostInFlight]).toEqual([name, SIZE, 1]);
      await target.drop();
    }
  });

  it('lets the last row for an id win, in whatever form the id returns', async () => {
    const { reader, writer, seen, target } = await setUp();
    const oid = new ObjectId();
    const twins = [
      [-3, -3],
      [oid, oid],
      ['a', 'a'],
      [-1, new Double(-1)],
      [Long.fromNumber(-2), new Decimal128('-2.00')],
      [new Double(NaN), new Decimal128('NaN')],
      [{ a: 1 }, { a: Long.ONE }],
    ];
    // Past the warm-up, each request ends with the id that the next begins with.
    const ends = twins.map((_, index) => 2304 + 256 * index);
    const ids = new Map(ends.flatMap((end, index) => twins[index].map((id, side) => [end - 1 + side, id] as const)));
    const frame = (await reader(ITEM).run()).map(t.struct(ITEM), ({ n }) => ({ _id: ids.get(n) ?? n, n }));
    let mostAtTwins = 0;
    const onProgress = ({ rows }: { rows: number }) => {
      if (rows >= 2304) mostAtTwins = Math.max(mostAtTwins, seen.inFlight);
    };
    expect(await writer({ ...SMALL, onProgress }).run(frame)).toMatchObject({ rows: SIZE, updated: twins.length });
    expect(mostAtTwins).toBe(0);
    const kept = await target
      .find({ n: { $in: [...ids.keys()] } })
      .sort({ n: 1 })
      .toArray();
    expect(kept.map(({ n }) => n)).toEqual(ends);
  });

  it('names a refused row, and counts what went in beside it', async () => {
    const { copy, db, target } = await setUp();
    await db.createCollection('copy', { validator: { n: { $ne: 2600 } } });
    const error = await errorOf(copy(SMALL));
    expect(error).toMatchObject({ name: 'WriteError', id: 2600, written: await target.countDocuments() });
  });

  it('has no request on its way once a signal has stopped it', async () => {
    const { copy, seen, target } = await setUp();
    const controller = new AbortController();
    let written = 0;
    const onProgress = ({ rows }: { rows: number }) => (written = rows) > 2304 && controller.abort('enough');
    expect(await errorOf(copy({ ...SMALL, signal: controller.signal, onProgress }))).toBe('enough');
    expect([seen.inFlight, await target.countDocuments()]).toEqual([0, written]);
    expect(written).toBeLessThan(SIZE);
  });
});
