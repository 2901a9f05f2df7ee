import { readdir } from 'node:fs/promises';
import { Redis as RedisClient } from 'ioredis';
import { type DataFrame, FileDFWriter, t } from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { range } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';
import { cluster, gate, shared } from './file-cluster.js';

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
