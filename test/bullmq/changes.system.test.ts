import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { Queue } from 'bullmq';
import { Double, MongoClient, type Timestamp } from 'mongodb';
import {
  ConfigError,
  ConnectionError,
  DBReader,
  DBWriter,
  FileDFWriter,
  HWMError,
  MongoDB,
  StrategyError,
  t,
  WriteError,
  type ChangeStreamOptions,
  type DataFrame,
} from 'tidemark';
import { runDistributed, startWorker } from 'tidemark/bullmq';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { startRedis, type Redis } from '../../servers/redis.js';
import { itemsUpTo, mirrored } from '../changes/mirror.js';
import { startProgram } from '../support/processes.js';
import { errorOf, range } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

let redis: Redis;
beforeAll(async () => void (redis = await startRedis()));
afterAll(() => redis.stop());

/** Enough ids for three groups. */
const MANY = 2500;
const AnyId = t.struct({ _id: t.any(), n: t.integer() });
const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 20_000, interval: 20 });

async function cluster(options: ChangeStreamOptions = {}, readerOptions: Parameters<typeof mirrored>[1] = {}) {
  const mirror = await mirrored(options, readerOptions);
  const { mongo, db, items, reader, strategy } = mirror;
  const channel = { redis: { host: redis.host, port: redis.port }, queue: mirror.name };
  const writer = new DBWriter({ connection: mongo, target: 'copy' });
  const target = db.collection<any>('copy');
  const logged: string[] = [];
  const workers = { handle: (frame: DataFrame<any>): unknown => writer.run(frame) };
  const work = (own = reader, concurrency = 3) => {
    const job = { reader: own, handle: (frame: DataFrame<any>) => workers.handle(frame) };
    const logger = { warn: (message: string) => void logged.push(message) };
    const worker = startWorker({
      ...channel,
      concurrency,
      lockDurationMs: 1000,
      logger,
      jobs: { items: job, other: job },
    });
    onTestFinished(() => worker.close());
  };
  const coordinate = (more = {}) => runDistributed({ ...channel, job: 'items', reader, attempts: 1, ...more });
  const sorted = (collection: typeof items) => collection.find().sort({ _id: 1 }).toArray();
  const expectEqual = async () => expect(await sorted(target)).toEqual(await sorted(items));
  const run = () => strategy.run(() => coordinate());
  return { ...mirror, channel, writer, target, logged, workers, work, coordinate, run, expectEqual };
}

describe('runDistributed under ChangeStreamStrategy', () => {
  it('shares the first copy, and then groups of changes with their deletes', async () => {
    const { items, work, run, expectEqual, warnings, logged } = await cluster({ maxChanges: MANY });
    await items.insertMany(itemsUpTo(3000));
    work();
    work();
    expect(await run()).toMatchObject([
      { rows: MANY, inserted: MANY, deleted: 0, partitions: 8, partitionsDone: 8 },
      { rows: 500, partitions: 2 },
    ]);
    await items.updateMany({ _id: { $lt: 2400 } }, { $set: { n: 1 } });
    await items.deleteMany({ _id: { $lt: 2400, $mod: [3, 0] } });
    const results = await run();
    expect(results[0]).toMatchObject({ rows: 1600, updated: 1600, deleted: 800, partitions: 3 });
    await expectEqual();
    expect([await run(), warnings, logged]).toMatchObject([[{ rows: 0, deleted: 0 }], [], []]);
  });

  it("reads at majority, and no earlier than the window's last write", async () => {
    const { items, uri, name, db, work, run } = await cluster({ maxChanges: 256 });
    const client = new MongoClient(uri, { monitorCommands: true });
    onTestFinished(() => client.close());
    const concerns: any[] = [];
    client.on(
      'commandStarted',
      ({ command }) => command.find === 'items' && command.hint && concerns.push(command.readConcern),
    );
    const dfSchema = t.struct({ _id: t.integer(), n: t.integer() });
    work(
      new DBReader({
        connection: new MongoDB({ client, database: name }),
        source: 'items',
        dfSchema,
        hwm: { name: 'items' },
      }) as DBReader<any>,
    );
    for (const write of [() => items.insertMany(itemsUpTo(250)), () => items.deleteOne({ _id: 1 })]) {
      await write();
      const time: Timestamp = (await db.command({ hello: 1 })).operationTime;
      const [{ partitions }] = await run();
      expect(concerns.length).toBeGreaterThanOrEqual(partitions);
      for (const { level, afterClusterTime } of concerns.splice(0))
        expect([level, afterClusterTime.greaterThanOrEqual(time)]).toEqual(['majority', true]);
    }
  });

  it('gives each handler its own deletedIds(), and keeps the mark unless all take theirs', async () => {
    const { items, work, workers, apply, run, rows } = await cluster();
    await items.insertMany(itemsUpTo(MANY));
    workers.handle = apply;
    work();
    await run();
    await items.updateMany({}, { $set: { n: 1 } });
    await items.updateOne({ _id: 1500 }, { $set: { n: 2 } });
    await items.deleteMany({ _id: { $in: [0, MANY - 1] } });
    workers.handle = async (frame) => (await frame.toArray()).length > 600 && frame.deletedIds();
    const error = await errorOf(run());
    expect([error instanceof StrategyError, error.message]).toEqual([true, expect.stringMatching(/nothing took them/)]);
    const deletes: number[][] = [];
    workers.handle = async (frame) => deletes.push((await apply(frame.filter(({ n }) => n !== 2))).deleted);
    await run();
    expect([deletes.sort(), rows().length]).toEqual([[[0], [1500], [MANY - 1]], MANY - 3]);
  });

  it('keeps the forms of one id in one group', async () => {
    const { db, items, work, run, expectEqual } = await cluster({}, { dfSchema: AnyId });
    await db.createCollection('items', { collation: { locale: 'en', strength: 2 } });
    await db.createCollection('copy', { collation: { locale: 'en', strength: 2 } });
    await items.insertMany([-1, 'a'].map((_id) => ({ _id, n: 0 })));
    work();
    await run();
    await items.deleteMany({});
    await items.insertMany([...itemsUpTo(MANY), ...[new Double(-1), 'A'].map((_id) => ({ _id, n: 1 }))]);
    expect(await run()).toMatchObject([{ rows: MANY + 2, partitions: 3 }]);
    await expectEqual();
  });

  it('writes files whose latest versions are the source, also after a failed attempt', async () => {
    const { items, work, workers, run } = await cluster();
    const path = await tempFolder();
    const files = new FileDFWriter({ path, format: 'jsonl' });
    const read = async () => {
      const names = (await readdir(path)).filter((name) => name.endsWith('.jsonl'));
      const texts = await Promise.all(names.map((name) => readFile(join(path, name), 'utf8')));
      return texts.flatMap((text) => text.trim().split('\n')).map((line) => JSON.parse(line));
    };
    const latest = async () => Math.max(...(await read()).map(({ _version }) => Number(_version.$numberLong)));
    await items.insertMany(itemsUpTo(MANY));
    workers.handle = (frame) => files.run(frame);
    work();
    await run();
    await items.updateMany({}, { $set: { n: 1 } });
    workers.handle = (frame) => files.run(frame).then(() => Promise.reject(new Error('too late')));
    await expect(run()).rejects.toThrow('too late');
    const before = await latest();
    await items.deleteMany({ _id: { $mod: [500, 0] } });
    workers.handle = (frame) => files.run(frame);
    expect(await run()).toMatchObject([{ rows: MANY - 5, deleted: 5, partitions: 3 }]);
    const rows = await read();
    const newest = rows.filter(({ _version }) => Number(_version.$numberLong) > before).sort((a, b) => a._id - b._id);
    expect(newest.map(({ _id, _deleted }) => [_id, _deleted])).toEqual(range(MANY).map((id) => [id, id % 500 === 0]));
    expect(rows.length).toBe(2 * MANY);
  });

  it('lets unique values move between groups, and names an index that refuses for good', async () => {
    const { items, reader, target, work, run, expectEqual, logged } = await cluster();
    await target.createIndex({ n: 1 }, { unique: true });
    await items.insertMany(range(MANY).map((_id) => ({ _id, n: _id })));
    // One group at a time, so the first comes before the last has deleted.
    work(reader, 1);
    await run();
    // The first group and the last each need a value that the other frees.
    await items.deleteOne({ _id: 0 });
    await items.updateOne({ _id: 1 }, { $set: { n: MANY - 1 } });
    await items.updateMany({ _id: { $gt: 1, $lt: MANY - 2 } }, { $inc: { n: MANY } });
    await items.deleteOne({ _id: MANY - 1 });
    await items.updateOne({ _id: MANY - 2 }, { $set: { n: 0 } });
    expect(await run()).toMatchObject([{ rows: MANY - 2, partitions: 3, partitionsDone: 3 }]);
    await expectEqual();
    expect(logged).toEqual([]);

    await items.insertOne({ _id: -1, n: 4321 });
    const error = await errorOf(run());
    expect(error).toBeInstanceOf(WriteError);
    expect(error.message).toMatch(/unique index "n_1".*running again will not help: make that index non-unique/);
    expect(error.message).not.toContain('4321');
  });

  it('refuses what a local block refuses', async () => {
    const { items, mongo, target, writer, strategy, store, work, workers, coordinate, run } = await cluster();
    await items.insertMany(itemsUpTo(3));
    work();
    const inserter = new DBWriter({ connection: mongo, target: 'copy', options: { operationType: 'insert' } });
    for (const handle of [(frame: any) => inserter.run(frame), (frame: any) => writer.run(frame.select('n'))]) {
      workers.handle = handle;
      await expect(run()).rejects.toThrow(ConfigError);
    }
    expect(await target.countDocuments()).toBe(0);
    workers.handle = (frame) => writer.run(frame);
    const blocks = [
      () => coordinate().then(() => coordinate()),
      () => Promise.all([coordinate(), coordinate({ job: 'other' })]),
    ];
    for (const block of blocks) await expect(strategy.run<unknown>(block)).rejects.toThrow(/twice/);
    expect((await store.get('items'))!.revision).toBe(1);
  });

  it('warns once of a target that had rows, and fails for one that has vanished', async () => {
    const { items, target, work, run, warnings } = await cluster({ maxChanges: 512 });
    await items.insertMany(itemsUpTo(500));
    await target.insertOne({ _id: -1 });
    work();
    await run();
    expect(warnings).toEqual([expect.stringMatching(/copy has rows already/)]);
    await target.drop();
    const error = await errorOf(run());
    expect(error).toBeInstanceOf(HWMError);
    expect(error.message).toMatch(/vanished.*store\.reset/);
    expect((error as HWMError).reason).toBe('targetVanished');
  });

  it("follows through a worker's outage, and ends at any other failure", async () => {
    const { items, writer, work, workers, follow, coordinate, expectEqual, warnings } = await cluster({
      intervalMs: 10,
    });
    await items.insertMany(itemsUpTo(3));
    // As a writer reports a target that is away.
    const cause = new ConnectionError('The target does not answer.');
    const failures = [new WriteError(cause.message, { target: 'copy', written: 0, cause })] as Error[];
    workers.handle = (frame) => (failures.length > 0 ? Promise.reject(failures.pop()) : writer.run(frame));
    work();
    const { ended } = follow(() => coordinate());
    await eventually(expectEqual);
    await items.deleteOne({ _id: 1 });
    await eventually(expectEqual);
    expect(warnings).toEqual([expect.stringMatching(/is held up.*does not answer/)]);
    failures.push(new Error('a bug'));
    await items.deleteOne({ _id: 2 });
    await expect(ended).rejects.toThrow('a bug');
  });

  it('lets no task of a killed coordinator write, though its run is still in Redis', async () => {
    const { items, uri, channel, target, work, logged } = await cluster();
    await items.insertMany(itemsUpTo(3));
    const queue = new Queue(channel.queue, { connection: channel.redis });
    onTestFinished(() => queue.close());
    const coordinator = startProgram('change-coordinator', { uri, ...channel, state: await tempFolder() });
    await eventually(async () => expect(await queue.getWaitingCount()).toBe(1));
    await coordinator.kill();
    // Workers that know nothing of deletes take only a task with a range.
    expect((await queue.getWaiting())[0].data).not.toHaveProperty('range');
    work();
    await eventually(() => expect(logged[0]).toMatch(/coordinator has given no sign of life/));
    expect(await target.countDocuments()).toBe(0);
  });

  it('waits for a worker of a withdrawn run, which then writes nothing', async () => {
    const { items, target, writer, strategy, work, workers, coordinate, logged } = await cluster();
    await items.insertMany(itemsUpTo(3));
    const stop = new AbortController();
    workers.handle = async (frame) => {
      stop.abort(new Error('enough'));
      await setTimeout(300);
      return writer.run(frame);
    };
    work();
    await expect(strategy.run(() => coordinate({ signal: stop.signal }))).rejects.toThrow('enough');
    expect([logged, await target.countDocuments()]).toEqual([[expect.stringMatching(/its run has ended/)], 0]);
  });
});
