import { ConfigError } from 'tidemark';
import { expect, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { range } from '../support/reading.js';
import { jobFrom } from './job-files.js';
import { shortenDelays } from '../verify/short-delays.js';

shortenDelays();

const dfSchema = '_id INT, n INT';
const following = (source: string, writer: object) => ({ reader: { source, dfSchema, hwm: { name: source } }, writer });

async function shop(streams: object[]) {
  const { uri, db } = await freshDatabase();
  const collection = (name: string) => db.collection<any>(name);
  await collection('a').insertMany(range(3).map((_id) => ({ _id, n: 0 })));
  await collection('b').insertMany(range(3).map((i) => ({ _id: 10 + i, n: 0 })));
  const { job } = await jobFrom({ store: { path: 'state' }, streams }, { uri, logger: { warn: () => {} } });
  await job.run();
  return { job, collection };
}

it('gives each stream its verdict, whatever becomes of the others', async () => {
  const { job, collection } = await shop([
    { name: 'lake', reader: { source: 'a', dfSchema }, writer: { path: 'lake', format: 'jsonl' } },
    { name: 'broken', reader: { source: 'a', dfSchema: '_id INT, n BOOLEAN' }, writer: { target: 'broken' } },
    following('a', { target: 'a_copy' }),
    { reader: { source: 'b', dfSchema }, writer: { target: 'b_copy' } },
  ]);
  await collection('a').updateOne({ _id: 1 }, { $set: { n: 1 } });
  await collection('b').deleteOne({ _id: 10 });
  const ended: string[] = [];
  expect(await job.verify({ onResult: ({ name }) => ended.push(name) })).toMatchObject({
    ok: false,
    streams: [
      { ok: false, state: 'notCompared', rows: null, problem: expect.stringContaining('is a folder') },
      { ok: false, state: 'failed', problem: expect.stringContaining('boolean') },
      { ok: true, state: 'equal', rows: 3, different: 0, pending: 1 },
      { ok: false, state: 'different', extra: 1, notes: [expect.stringContaining('has moved on')] },
    ],
  });
  expect(ended).toEqual(['lake', 'broken', 'a', 'b']);

  expect((await job.verify({ stream: 'b', repair: true })).streams).toMatchObject([{ ok: false, extra: 1 }]);
  expect(await job.verify({ stream: ['b', 'a'], repair: true, deleteExtra: true })).toMatchObject({
    ok: true,
    streams: [{ name: 'a' }, { name: 'b', repaired: 1 }],
  });
  for (const options of [{ stream: 'c' }, { stream: [] }, { deleteExtra: true }])
    await expect(job.verify(options)).rejects.toThrow(ConfigError);
});

it('in a target of two streams, calls only a row of neither extra, and deletes none', async () => {
  const { uri, sql } = await freshPostgres();
  const { job } = await shop([
    following('a', { connection: { uri }, target: 'both' }),
    following('b', { connection: { uri }, target: 'public.both' }),
  ]);
  const notes = [expect.stringContaining('a repair deletes nothing there')];
  expect(await job.verify()).toMatchObject({ ok: true, streams: Array(2).fill({ rows: 3, extra: 0, notes }) });

  await sql('insert into "both" values (99, 0); update "both" set n = 5 where _id in (1, 11)');
  const examples = [{ id: 99, kind: 'extra' }];
  expect((await job.verify({ repair: true, deleteExtra: true })).streams).toMatchObject([
    { ok: true, repaired: 1, extra: 0 },
    { ok: false, repaired: 1, extra: 1, examples },
  ]);
  expect((await job.verify()).streams).toMatchObject([{ ok: true }, { ok: false, extra: 1, examples }]);
  expect((await job.verify({ stream: 'a', repair: true })).streams[0].notes[0]).toContain(
    '4 rows of the target may be',
  );
  expect(await sql('select count(*)::int, sum(n)::int from "both"')).toEqual([{ count: 7, sum: 0 }]);
});

it('repairs beside the follower of the same job', async () => {
  const { job, collection } = await shop([following('a', { target: 'copy' })]);
  const stop = new AbortController();
  const followed = job.follow({ signal: stop.signal });
  await collection('copy').deleteOne({ _id: 0 });
  await collection('a').insertOne({ _id: 3, n: 0 });
  const result = await job.verify({ repair: true });
  await expect.poll(() => collection('copy').countDocuments(), { timeout: 20_000 }).toBe(4);
  stop.abort();
  expect([result, await followed]).toMatchObject([{ ok: true, streams: [{ repaired: 1 }] }, { ok: true }]);
});
