import { expect, it, onTestFinished } from 'vitest';
import { startRedis } from '../../servers/redis.js';
import { freshPostgres } from '../support/postgres.js';
import { project } from './init-project.js';

it('has a worker find a stream that was added after it started', async () => {
  const [{ uri, sql }, { host, port, stop }] = await Promise.all([freshPostgres(), startRedis()]);
  onTestFinished(stop);
  const { put, open } = await project(uri);
  const channel = { redis: { host, port }, queue: 'added' };
  const worker = (await open()).startWorker(channel);
  onTestFinished(() => worker.close());
  await put('orders', { _id: 1, n: 1 }, { _id: 2, n: 2 });
  expect(await (await open()).run(channel)).toMatchObject({ ok: true, streams: [{ name: 'orders', rows: 2 }] });
  expect(await sql('select n from orders order by _id')).toEqual([{ n: 1 }, { n: 2 }]);
});
