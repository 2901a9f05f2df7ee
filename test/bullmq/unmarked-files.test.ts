import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Redis as RedisClient } from 'ioredis';
import { DataFrame, FileDFWriter, PaginateByCountPartitioner, t } from 'tidemark';
import { runDistributed, startWorker } from 'tidemark/bullmq';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { startRedis, type Redis } from '../../servers/redis.js';
import { idsOf, valued } from '../support/jobs.js';
import { range, withItems } from '../support/reading.js';
import { useS3 } from '../support/s3.js';
import { tempFolder } from '../support/temp-folder.js';

let shared: Redis;
beforeAll(async () => void (shared = await startRedis()));
afterAll(() => shared.stop());

async function cluster() {
  const database = await withItems(valued(...range(40)));
  const channel = { redis: { host: shared.host, port: shared.port }, queue: database.name };
  const options = { partitioner: new PaginateByCountPartitioner({ count: 4 }) };
  const reader = database.reader({ _id: t.integer() }, { options });
  const writer = new FileDFWriter({ path: await tempFolder(), format: 'jsonl' });
  const work = (handle: (frame: DataFrame<any>) => unknown = (frame) => writer.run(frame)) => {
    const worker = startWorker({ ...channel, logger: { warn() {} }, jobs: { items: { reader, handle } } });
    onTestFinished(() => worker.close());
    return worker;
  };
  const run = (more = {}) => runDistributed({ ...channel, job: 'items', reader, ...more });
  const files = () => readdir(writer.path);
  const ids = async () => {
    const texts = await Promise.all((await files()).map((name) => readFile(join(writer.path, name), 'utf8')));
    return idsOf(texts.flatMap((text) => text.split('\n').filter(Boolean)).map((line) => JSON.parse(line)));
  };
  /** A run whose coordinator gives no more sign after the last partition, as if killed, until `revive` is called. */
  const stall = async () => {
    const [stalled, revived] = [gate(), gate()];
    const onProgress = ({ partitionsDone }: any) => partitionsDone === 4 && (stalled.open(), revived.opened);
    const outcome = run({ onProgress }).catch((error) => error);
    await stalled.opened;
    const revive = () => (revived.open(), outcome);
    onTestFinished(() => void revive());
    return { revive };
  };
  return { writer, work, run, files, ids, stall, queue: channel.queue, warnings: database.warnings };
}

function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}

describe('the files of a distributed run without a mark', () => {
  it('go when it fails, with those of a retried partition, and those of a successful run stay', async () => {
    const { work, run, writer, files, ids } = await cluster();
    let calls = 0;
    const handle = (frame: DataFrame) => writer.run(frame).then(() => ++calls > 6 && Promise.reject(new Error('mine')));
    work(handle);
    work(handle);
    await run();
    const kept = await files();
    expect(kept).toHaveLength(4);
    await expect(run({ attempts: 2 })).rejects.toThrow('mine');
    expect([await files(), await ids()]).toEqual([kept, range(40)]);
  });

  it('go from a folder that one worker alone has, when its partition finishes late', async () => {
    const { work, run } = await cluster();
    const [written, resumed, stop] = [gate(), gate(), new AbortController()];
    const own = new FileDFWriter({ path: await tempFolder(), format: 'jsonl', partitionBy: ['p'] });
    const rows = (frame: DataFrame<any>) =>
      frame.map(t.struct({ _id: t.integer(), p: t.integer() }), (row) => ({ ...row, p: 1 }));
    work(async (frame) => {
      await own.run(rows(frame));
      written.open();
      await resumed.opened;
      await own.run(rows(frame));
    });
    const outcome = run({ signal: stop.signal }).catch((error) => error);
    await written.opened;
    stop.abort(new Error('enough'));
    await expect.poll(() => readdir(own.path), { timeout: 5000 }).toEqual([expect.stringMatching(/^_job-/)]);
    resumed.open();
    expect([(await outcome).message, await readdir(own.path)]).toEqual(['enough', []]);
  });

  it('go with the next run when the coordinator and the workers are gone', async () => {
    const { work, run, stall, ids, files } = await cluster();
    const worker = work();
    await stall();
    await worker.close();
    expect(await ids()).toEqual(range(40));
    work();
    await run();
    expect([await ids(), (await files()).length]).toEqual([range(40), 4]);
  });

  it('are not vouched for by a coordinator that wakes up after the next run', async () => {
    const { work, run, stall, ids } = await cluster();
    work();
    const { revive } = await stall();
    await run();
    expect(await revive()).toBeInstanceOf(Error);
    expect(await ids()).toEqual(range(40));
  });

  it('stay when Redis is restored to a time before the run succeeded', async () => {
    const { work, run, stall, ids, queue } = await cluster();
    const client = new RedisClient({ host: shared.host, port: shared.port });
    onTestFinished(() => client.disconnect());
    work();
    const { revive } = await stall();
    const keys = await client.keys(`bull:${queue}-runs:*`);
    const dumps = await Promise.all(keys.map((key) => client.dumpBuffer(key)));
    expect(await revive()).toMatchObject({ rows: 40 });
    for (const [index, key] of keys.entries()) await client.restore(key, 0, dumps[index], 'REPLACE');
    await run();
    expect(await ids()).toEqual(range(40).flatMap((id) => [id, id]));
  });

  it('are named in a warning when Redis has lost the run', async () => {
    const { work, stall, files, warnings } = await cluster();
    const client = new RedisClient({ host: shared.host, port: shared.port });
    onTestFinished(() => client.disconnect());
    work();
    const { revive } = await stall();
    await client.flushall();
    expect(await revive()).toMatchObject({ code: 'CONNECTION' });
    const prefix = /part-\w+-/.exec(warnings.join())![0];
    expect((await files()).filter((name) => name.startsWith(prefix))).toHaveLength(4);
  });
});

describe('on S3, of which only the workers know', () => {
  const { folder } = useS3();

  it('a failed run loses its files, a successful one keeps them, and a changed type is seen', async () => {
    const { work, run, warnings } = await cluster();
    const { path, s3, names } = folder();
    const newWriter = () => new FileDFWriter({ path, s3, format: 'parquet' });
    await newWriter().run(DataFrame.from([{ _id: 0.5 }], t.struct({ _id: t.double() })));
    const writer = newWriter();
    let calls = 0;
    work((frame) => writer.run(frame).then(() => ++calls > 6 && Promise.reject(new Error('mine'))));
    await run();
    await expect.poll(names, { timeout: 5000 }).toHaveLength(5);
    const kept = await names();
    await expect(run({ attempts: 1 })).rejects.toThrow('mine');
    expect(await names()).toEqual(kept);
    expect(warnings.filter((text) => text.includes('"_id" is integer now and double in'))).toHaveLength(1);
  });
});
