import pg from 'pg';
import { loadJob } from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { freshPostgres } from '../support/postgres.js';
import { range, withItems } from '../support/reading.js';
import { following, soon } from './following.js';
import { jobFrom } from './job-files.js';

const dfSchema = '_id INT, n INT, _rescued RESCUED';
const changes = (target: string) => ({
  reader: { source: 'items', dfSchema, hwm: { name: target } },
  writer: { target },
  strategy: { type: 'changeStream', intervalMs: 20 },
});

/** A job from three items into PostgreSQL, with its marks there too. */
async function setUp(streams: object[], defaults: object = {}) {
  const { items, uri } = await withItems(range(3).map((_id) => ({ _id, n: _id })));
  const { uri: target, sql } = await freshPostgres();
  const warnings: string[] = [];
  const options = { logger: { warn: (message: string) => void warnings.push(message) } };
  const connection = { uri: target };
  const contents = { connection: { uri }, store: { connection, table: 'marks' }, streams };
  const { job, folder } = await jobFrom({ ...contents, defaults: { ...defaults, writer: { connection } } }, options);
  const another = async () => {
    const other = await loadJob(`${folder}/job.yml`, options);
    onTestFinished(() => other.close());
    return other;
  };
  const values = async (table: string) =>
    (await sql(`select n from ${table} order by _id`).catch(() => [])).map(({ n }) => n);
  return { job, another, items: items as any, target, sql, values, warnings };
}

describe('a stream that fails', () => {
  it('shows in status, and goes on by itself once the cause is gone', async () => {
    const { job, another, items, sql, values, warnings } = await setUp([changes('a'), changes('b')]);
    const monitor = await another();
    const follower = following(job);
    await soon(() => values('a')).toEqual([0, 1, 2]);
    await sql('alter table a add constraint small check (n < 10)');
    await items.insertOne({ _id: 3, n: 30 });
    await soon(() => values('b')).toEqual([0, 1, 2, 30]);
    const problem = expect.stringMatching(/^It failed at .*small/);
    await soon(() => monitor.status()).toMatchObject({
      ok: false,
      streams: [{ state: 'failed', problem }, { ok: true }],
    });

    await sql('alter table a drop constraint small');
    await soon(() => values('a')).toEqual([0, 1, 2, 30]);
    await soon(async () => (await monitor.status()).ok).toBe(true);
    expect(await follower.stop()).toMatchObject({ ok: true, streams: [{ rows: 4 }, { rows: 4 }] });
    expect(warnings).toEqual(['The stream "a" is going again.']);
  });

  it('is remembered for a snapshot too, until a run of that stream succeeds', async () => {
    const snapshot = { name: 'all', reader: { source: 'items', dfSchema }, writer: { target: 'all_items' } };
    const { job, sql } = await setUp([snapshot, changes('a')]);
    const states = async () => (await job.status()).streams.map(({ state }) => state);
    await sql('create view all_items as select 1');
    expect(await job.run({ stream: 'all' })).toMatchObject({ ok: false, streams: [{ name: 'all' }] });
    await sql('drop view all_items');
    await job.run({ stream: 'a' });
    expect(await states()).toEqual(['failed', 'current']);
    await job.run();
    expect(await states()).toEqual(['noMark', 'current']);
  });
});

it('status counts rescued rows by path, over all runs or for the last snapshot', async () => {
  const snapshot = { name: 'all', reader: { source: 'items', dfSchema }, writer: { target: 'all_items' } };
  const { job, items } = await setUp([changes('a'), snapshot]);
  const rescued = async () => (await job.run(), await job.status()).streams.map((stream) => stream.rescued);
  expect(await rescued()).toEqual([null, null]);
  await items.insertOne({ _id: 3, n: 'x', extra: 1 });
  await job.run();
  await items.updateOne({ _id: 0 }, { $set: { n: 'y' } });
  const both = { rows: 2, paths: { n: 2, extra: 1 }, since: expect.any(Date) };
  expect(await rescued()).toEqual([both, both]);
  await items.deleteMany({ n: { $type: 'string' } });
  expect(await rescued()).toEqual([both, null]);
});

describe('a schedule', () => {
  const writer = { target: 'copy', options: { ifExists: 'overwrite' } };

  it("refreshes a table beside an analyst's open transaction, in one of two processes", async () => {
    const { job, another, items, target, values } = await setUp([{ reader: { source: 'items', dfSchema }, writer }], {
      every: '50ms',
    });
    const first = following(job);
    await soon(() => values('copy')).toEqual([0, 1, 2]);
    const standby = following(await another());
    const analyst = new pg.Client(target);
    await analyst.connect();
    onTestFinished(() => analyst.end());
    await analyst.query('begin isolation level repeatable read; select from copy');
    await items.deleteOne({ _id: 0 });
    await soon(() => values('copy')).toEqual([1, 2]);
    expect((await analyst.query('select from copy')).rowCount).toBe(3);
    expect(standby.rows).toEqual({});
    expect(await first.stop()).toMatchObject({ ok: true, streams: [{ course: 'repeated' }] });
    await items.deleteOne({ _id: 1 });
    await soon(() => values('copy')).toEqual([2]);
  });

  it('verifies and repairs a followed table', async () => {
    const { job, sql, values, warnings } = await setUp([changes('a')], { verify: { every: 'PT0.1S', repair: true } });
    following(job);
    await soon(() => values('a')).toEqual([0, 1, 2]);
    await sql('update a set n = 9 where _id = 1');
    await soon(() => warnings).toContain('The scheduled verify of "a" has repaired 1 row.');
    expect(await values('a')).toEqual([0, 1, 2]);
  });

  it.each([
    [{ ...changes('a'), every: '1h' }, /every is for a stream that follows no changes/],
    [{ ...changes('a'), verify: { every: 'daily' } }, /every cannot be "daily"\. Give/],
    [{ ...changes('a'), verify: { every: '0s' } }, /every cannot be "0s"/],
    [{ reader: { source: 'items', dfSchema }, writer, verify: { every: '1d' } }, /since a snapshot falls behind/],
    [{ reader: { source: 'items', dfSchema: '_id INT' }, writer, onSchemaChange: 'evolve' }, /evolve needs a schema/],
  ])('is refused in %j', async (stream, message) => {
    await expect(jobFrom({ connection: { uri: 'mongodb://127.0.0.1:1/a' }, streams: [stream] })).rejects.toThrow(
      message,
    );
  });
});
