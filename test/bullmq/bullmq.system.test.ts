import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Queue } from 'bullmq';
import { Redis as RedisClient } from 'ioredis';
import {
  ConnectionError,
  DBWriter,
  FileDFWriter,
  FileHWMStore,
  IncrementalBatchStrategy,
  IncrementalStrategy,
  PaginateByCountPartitioner,
  SnapshotBatchStrategy,
  t,
  type DataFrame,
} from 'tidemark';
import { runDistributed, startWorker } from 'tidemark/bullmq';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { startRedis, type Redis } from '../../servers/redis.js';
import { idsOf, valued } from '../support/jobs.js';
import { runProgram, startProgram } from '../support/processes.js';
import { errorOf, range, withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

let shared: Redis;
beforeAll(async () => void (shared = await startRedis()));
afterAll(() => shared.stop());

async function cluster(settings: object = {}, { host, port }: Redis = shared) {
  const database = await withItems(valued(...range(40)));
  const channel = { redis: { host, port }, queue: database.name };
  const state = await tempFolder();
  const store = new FileHWMStore({ path: state });
  const options = { partitioner: new PaginateByCountPartitioner({ count: 4 }) };
  const makeReader = (changes = {}) =>
    database.reader(
      { _id: t.integer(), v: t.integer().optional() },
      { hwm: { name: 'a', expression: '_id' }, options, ...settings, ...changes },
    );
  const reader = makeReader();
  const writer = new DBWriter({ connection: database.mongo, target: 'copy' });
  const work = (handle: (frame: DataFrame<any>) => unknown = (frame) => writer.run(frame), own = reader) => {
    const worker = startWorker({
      ...channel,
      lockDurationMs: 1000,
      logger: { warn() {} },
      jobs: { items: { reader: own, handle } },
    });
    onTestFinished(() => worker.close());
    return worker;
  };
  const coordinate = (more = {}) => runDistributed({ ...channel, job: 'items', reader, ...more });
  const run = (more = {}) => new IncrementalStrategy({ store }).run(() => coordinate(more));
  const copied = async () => idsOf(await database.db.collection<any>('copy').find().toArray());
  const inspect = (suffix = '') => {
    const queue = new Queue(channel.queue + suffix, { connection: channel.redis });
    onTestFinished(() => queue.close());
    return queue;
  };
  return {
    ...database,
    channel,
    state,
    store,
    makeReader,
    writer,
    work,
    coordinate,
    run,
    copied,
    inspect,
    mark: async () => (await store.get('a'))?.value,
  };
}

const strict = { dfSchema: t.struct({ _id: t.integer(), v: t.integer() }) };

describe('a distributed run', () => {
  it('sums its workers, keeps the edge and the strays, and leaves nothing in Redis', async () => {
    const { work, run, items, copied, mark, inspect } = await cluster({
      hwm: { name: 'a', expression: 'v', onStray: 'firstRun' },
    });
    await items.createIndex({ v: 1 });
    await items.insertOne({ _id: 40 });
    work();
    work();
    const done: number[] = [];
    expect(await run({ onProgress: ({ partitionsDone }: any) => done.push(partitionsDone) })).toMatchObject({
      rows: 41,
      inserted: 41,
      partitions: 4,
    });
    await items.insertOne({ _id: 41, v: 39 });
    expect([await run(), await run()]).toMatchObject([
      { rows: 1, strays: 1 },
      { rows: 0, partitions: 0 },
    ]);
    expect([done, await copied(), await mark(), await inspect().getJobs(), await inspect('-runs').getJobs()]).toEqual([
      [1, 2, 3, 4],
      range(42),
      39,
      [],
      [],
    ]);
  });

  it('sums the unknown and the rescued rows of its workers', async () => {
    const { work, run, items, db } = await cluster({
      dfSchema: t.struct({ _id: t.integer(), v: t.integer().optional(), _rescued: t.rescued() }),
    });
    await items.updateMany({ _id: { $in: [1, 15, 39] } }, { $set: { extra: true } });
    await items.updateMany({ _id: { $in: [2, 25] } }, { $set: { v: 9.99 } });
    work();
    work();
    expect(await run()).toMatchObject({ rows: 40, partitions: 4, unknown: 3, rescued: 5, malformed: 0 });
    expect(await db.collection('copy').find().sort('_id').toArray()).toEqual(await items.find().sort('_id').toArray());
  });

  it('works under the other strategies, and gives each frame its window', async () => {
    const { work, coordinate, makeReader, store, mark } = await cluster();
    const uppers = new Set();
    const worker = work((frame) => uppers.add(frame.window.upper?.value) && frame.toArray());
    for (const strategy of [
      new SnapshotBatchStrategy({ step: 20 }),
      new IncrementalBatchStrategy({ step: 20, store }),
    ]) {
      expect(await strategy.run(() => coordinate())).toMatchObject([{ rows: 21 }, { rows: 19 }]);
    }
    expect([[...uppers], await mark()]).toEqual([[20, 39], 39]);
    await worker.close();
    const reader = makeReader({ hwm: undefined });
    work((frame) => frame.toArray(), reader);
    expect(await coordinate({ reader })).toMatchObject({ rows: 40, window: {} });
  });

  it('leaves no duplicate file after a retried partition or a failed run', async () => {
    const { work, run } = await cluster();
    const writer = new FileDFWriter({ path: await tempFolder(), format: 'jsonl' });
    let calls = 0;
    work((frame) => writer.run(frame).then(() => [2, 6].includes(++calls) && Promise.reject(new Error('flaky'))));
    await expect(run({ attempts: 1 })).rejects.toThrow('flaky');
    calls = 4;
    await run();
    const texts = await Promise.all(
      (await readdir(writer.path)).map((name) => readFile(join(writer.path, name), 'utf8')),
    );
    expect(
      idsOf(
        texts.flatMap((text) =>
          text
            .trim()
            .split('\n')
            .map((line) => JSON.parse(line)),
        ),
      ),
    ).toEqual(range(40));
  });

  it('puts no more into Redis for a hundred times the documents', async () => {
    const { run, items, inspect } = await cluster();
    const queues = [inspect(), inspect('-runs')];
    const storedBytes = async () => {
      const controller = new AbortController();
      const waiting = run({ signal: controller.signal }).catch(() => {});
      await expect.poll(() => queues[0].count(), { timeout: 20_000 }).toBe(4);
      const stored = JSON.stringify(await Promise.all(queues.map((queue) => queue.getJobs())));
      controller.abort();
      await waiting;
      return stored.length;
    };
    const few = await storedBytes();
    await items.insertMany(range(4000, 40).map((_id) => ({ _id })));
    expect(await storedBytes()).toBeLessThan(1.1 * few);
  });

  it('keeps apart the files of two runs in one block', async () => {
    const { work, coordinate, store } = await cluster();
    const writer = new FileDFWriter({ path: await tempFolder(), format: 'jsonl' });
    work((frame) => writer.run(frame));
    await new IncrementalStrategy({ store }).run(() => coordinate().then(() => coordinate()));
    expect(await readdir(writer.path)).toHaveLength(8);
  });

  it('sends no value of a document that does not fit', async () => {
    const { work, run, items } = await cluster();
    await items.updateOne({ _id: 3 }, { $set: { v: 'secret' } });
    work();
    expect(await errorOf(run())).toMatchObject({
      code: 'SCHEMA_MISMATCH',
      path: 'v',
      message: expect.not.stringContaining('secret'),
    });
  });

  it.each<[string, (job: Awaited<ReturnType<typeof cluster>>) => unknown, RegExp]>([
    [
      'keeps failing',
      ({ work }) => work(() => Promise.reject(new Error('mine'))),
      /Partition \d of 4 .* failed on a worker: mine/,
    ],
    ['does not read its frame', ({ work }) => work((frame) => frame.count()), /not read to the end/],
    [
      'overwrites',
      ({ work, mongo }) =>
        work((frame) =>
          new DBWriter({ connection: mongo, target: 'copy', options: { ifExists: 'overwrite' } }).run(frame),
        ),
      /one partition/,
    ],
    [
      'has another reader',
      ({ work, makeReader }) => work(undefined, makeReader({ where: { v: 1 } })),
      /reader differs/,
    ],
  ])('fails with the cause, and leaves the mark, when a worker %s', async (_, start, message) => {
    const job = await cluster();
    start(job);
    await expect(job.run({ attempts: 2 })).rejects.toThrow(message);
    expect(await job.mark()).toBeUndefined();
  });

  it('warns when no worker listens, stops at a signal, and refuses a malformed job', async () => {
    const { run, work, warnings, inspect, mark } = await cluster();
    const controller = new AbortController();
    const waiting = run({ signal: controller.signal }).catch((reason) => reason);
    await expect.poll(() => warnings, { timeout: 20_000 }).toEqual([expect.stringContaining('No worker is listening')]);
    controller.abort('stopped');
    const queue = inspect();
    expect([await waiting, await queue.getJobs()]).toEqual(['stopped', []]);

    const failing = errorOf(run());
    await expect.poll(() => queue.count(), { timeout: 20_000 }).toBe(4);
    await (await queue.getJobs())[0].updateData({ range: 5 });
    work();
    expect([(await failing).message, await mark()]).toEqual([expect.stringContaining('malformed'), undefined]);
  });

  it('takes over the partition of a killed worker, and saves the mark only then', async () => {
    const { uri, channel, run, work, copied, mark } = await cluster(strict);
    const doomed = startProgram('worker', { uri, ...channel });
    const running = run();
    expect(await doomed.next()).toBe('writing');
    await doomed.kill();
    expect([(await copied()).length, await mark()]).toEqual([3, undefined]);
    work();
    expect([(await running).rows, await copied(), await mark()]).toEqual([40, range(40), 39]);
  });

  it("loses nothing when the coordinator is killed, and lets no old partition overwrite the next run's rows", async () => {
    const { uri, channel, state, run, work, writer, items, db, mark, inspect } = await cluster(strict);
    const { promise: held, resolve: release } = withResolvers();
    let calls = 0;
    work(async (frame) => {
      const isOld = ++calls === 2;
      return writer.run(frame.filter(async () => !isOld || held.then(() => true)));
    });
    const doomed = startProgram('worker', { uri, ...channel, state });
    expect(await doomed.next()).toBe('coordinating');
    await doomed.kill();
    await expect.poll(() => calls, { timeout: 20_000 }).toBe(2);
    const runs = inspect('-runs');
    const runId = async () => (await runs.getJobs())[0]?.data.runId;
    const oldRun = await runId();
    await items.updateMany({}, { $set: { v: -1 } });
    const running = run();
    await expect.poll(async () => [undefined, oldRun].includes(await runId()), { timeout: 20_000 }).toBe(false);
    release();
    await running;
    expect([await db.collection('copy').countDocuments({ v: -1 }), await mark()]).toEqual([40, 39]);
  });

  it('fails, and leaves the mark, when Redis restarts or is down', async () => {
    const first = await startRedis();
    const { run, mark, warnings } = await cluster({}, first);
    const failing = errorOf(run());
    await expect.poll(() => warnings.length, { timeout: 20_000 }).toBe(1);
    await first.stop();
    const second = await startRedis(first.port);
    expect((await failing).message).toContain('Redis has lost the partitions');
    await second.stop();
    const error = await errorOf(run());
    expect([error instanceof ConnectionError, error.message, await mark()]).toEqual([
      true,
      expect.stringContaining('Redis does not answer'),
      undefined,
    ]);
  });

  it('runs from the command line, with a worker that ends gracefully', async () => {
    const { uri, name, copied } = await cluster();
    const cwd = await tempFolder();
    const stream = {
      reader: { source: 'items', dfSchema: '_id int', hwm: { name: 'a', expression: '_id' } },
      writer: { target: 'copy' },
    };
    await writeFile(join(cwd, 'job.json'), JSON.stringify({ store: { path: 'state' }, streams: [stream] }));
    const flags = `job.json --redis redis://${shared.host}:${shared.port} --queue ${name}`;
    const shell = `"$@" worker ${flags} & "$@" run ${flags}; kill $!; wait $!`;
    expect(await runProgram('cli/main.ts', [], { cwd, shell, env: { MONGODB_URI: uri } })).toMatchObject({
      code: 0,
      stdout: 'a: 40 rows (mark 39)\n',
    });
    expect(await copied()).toEqual(range(40));
  });
});

function withResolvers() {
  let resolve!: () => void;
  return { promise: new Promise<void>((settle) => (resolve = settle)), resolve };
}

it('runs for a Redis user who may not list the clients', async () => {
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  const { work, run, copied, warnings } = await cluster({}, redis);
  const client = new RedisClient(redis.port, redis.host);
  await client.call('ACL', 'SETUSER', 'default', '-client').finally(() => client.disconnect());
  const running = run();
  await expect.poll(() => warnings, { timeout: 20_000 }).toEqual([expect.stringContaining('No worker is listening')]);
  work();
  await running;
  expect(await copied()).toEqual(range(40));
});
