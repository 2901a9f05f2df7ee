import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Double, Long, ObjectId } from 'mongodb';
import { loadJob, t } from 'tidemark';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { startRedis } from '../../servers/redis.js';
import { freshPostgres } from '../support/postgres.js';
import { range, withItems } from '../support/reading.js';
import { following, soon } from './following.js';
import { jobFrom } from './job-files.js';

const dfSchema = t.struct({ _id: t.integer(), n: t.integer().optional(), _rescued: t.rescued() });
const MARKS = {
  changes: { name: 'items' },
  field: { name: 'items', expression: '_id', grace: false },
  snapshot: undefined,
};
const KINDS = Object.keys(MARKS) as (keyof typeof MARKS)[];

/** Forty items, read five at a time, and a job that takes them to the table `items` unless `writer` says otherwise. */
async function evolving(kind: keyof typeof MARKS, writer: object = {}, stream: object = {}) {
  const source = await withItems(range(40).map((_id) => ({ _id, n: _id })));
  const { uri, sql } = await freshPostgres();
  const [warnings, notes] = [[] as string[], [] as string[]];
  const logger = { warn: (text: string) => warnings.push(text), info: (text: string) => notes.push(text) };
  const options = { batchSize: 5, partitioner: { type: 'paginateByCount', count: 4 }, concurrency: 1 };
  const text = {
    connection: { uri: source.uri },
    store: { connection: { uri } },
    defaults: { onSchemaChange: 'evolve' },
    streams: [
      {
        reader: { source: 'items', dfSchema, hwm: MARKS[kind], options },
        writer: 'path' in writer || 'target' in writer ? writer : { connection: { uri }, target: 'items', ...writer },
        ...(kind === 'changes' && { strategy: { type: 'changeStream', intervalMs: 20, leaseMs: 1000 } }),
        ...stream,
      },
    ],
  };
  const { job, folder } = await jobFrom(text, { logger });
  const another = async () => {
    const other = await loadJob(join(folder, 'job.yml'), { logger });
    onTestFinished(() => other.close());
    return other;
  };
  const set = (_id: number, fields: object) => source.items.updateOne({ _id }, { $set: fields }, { upsert: true });
  const run = async (settings = {}) => expect((await job.run(settings)).streams).toMatchObject([{ ok: true }]);
  const rescued = async () =>
    (await sql('select _id from items where _rescued is not null order by 1')).map(({ _id }) => _id);
  const lines = async () => {
    const names = (await readdir(join(folder, 'out'))).filter((name) => name.endsWith('.jsonl'));
    const texts = await Promise.all(names.map((name) => readFile(join(folder, 'out', name), 'utf8')));
    return texts
      .flatMap((each) =>
        each
          .trim()
          .split('\n')
          .map((line) => JSON.parse(line)),
      )
      .sort((a, b) => a._id - b._id);
  };
  /** Each of these comes after rows that have been handed to the writer. */
  const outgrow = async () => {
    await set(12, { note: 'new', at: { city: 'Lima' } });
    await set(25, { n: 9.5, at: { zip: 7 } });
    await set(33, { n: 'many' });
  };
  return { ...source, job, text, logger, another, sql, warnings, notes, set, run, rescued, lines, outgrow };
}

describe.for(KINDS)('a stream of the kind %s', (kind) => {
  const inserts = kind === 'changes' ? {} : { options: { operationType: 'insert' } };

  it('adds and widens columns, and rescues only a true conflict', async () => {
    const { job, another, sql, run, outgrow, rescued, warnings, notes } = await evolving(kind, inserts);
    await outgrow();
    await run();
    expect(await sql('select _id, n, note, at from items where at is not null order by 1')).toEqual([
      { _id: 12, n: 12, note: 'new', at: { city: 'Lima' } },
      { _id: 25, n: 9.5, note: null, at: { zip: 7 } },
    ]);
    expect([await rescued(), await sql('select count(*)::int from items')]).toEqual([[33], [{ count: 40 }]]);
    expect(warnings).toEqual([expect.stringContaining('1 document did not fit the schema at n (1)')]);
    expect(notes.filter((note) => note.includes('the field')).sort()).toEqual([
      'items: the field "at" is new, of type struct.',
      'items: the field "n" is widened from integer to double.',
      'items: the field "note" is new, of type string.',
    ]);
    expect((await job.status()).streams).toMatchObject([{ rescued: { rows: 1 } }]);
    const fresh = await another();
    expect((await fresh.verify()).streams).toMatchObject([{ state: 'equal', rows: 40 }]);
    expect((await fresh.run({ dryRun: true })).streams).toMatchObject([{ ok: true }]);
    expect(warnings.join()).not.toContain('has changed');
  });

  it('gives a folder new fields, no wider type, and each row once', async () => {
    const { run, outgrow, lines } = await evolving(kind, { path: 'out', format: 'jsonl' });
    await outgrow();
    await run();
    const rows = await lines();
    expect(rows.map(({ _id }) => _id)).toEqual(range(40));
    expect(rows[12]).toMatchObject({ note: 'new', at: { city: 'Lima' } });
    expect(rows.filter(({ _rescued }) => _rescued).map(({ _id }) => _id)).toEqual([25, 33]);
  });

  it('keeps a collection exact, and inserts nothing twice', async () => {
    const { db, job, run, outgrow, notes } = await evolving(kind, { target: 'copy', ...inserts });
    await outgrow();
    await run();
    const all = (name: string) =>
      db
        .collection(name)
        .find({}, { promoteValues: false, sort: { _id: 1 } })
        .toArray();
    expect(await all('copy')).toEqual(await all('items'));
    expect(notes.join()).toContain('"note" is new');
    expect((await job.status()).streams[0].rescued?.paths).toEqual({ n: 2 });
  });

  it.for(['table', 'folder'])('learns from what workers meet, into a %s', async (target) => {
    const writer = target === 'table' ? inserts : { path: 'out', format: 'jsonl' };
    const { job, another, sql, run, outgrow, lines, rescued } = await evolving(kind, writer);
    const { host, port, stop } = await startRedis();
    const redis = { host, port };
    const worker = ((await another()) as any).startWorker({ redis, queue: 'q', concurrency: 2 });
    onTestFinished(() => worker.close().finally(stop));
    await outgrow();
    await run({ redis, queue: 'q' });
    const rows = target === 'table' ? await sql('select * from items order by 1') : await lines();
    expect(rows.map(({ _id }) => _id)).toEqual(range(40));
    expect(rows[12]).toMatchObject({ note: 'new' });
    expect(rows[12]._rescued ?? null).toBeNull();
    if (target === 'table') expect([rows[25].n, await rescued()]).toEqual([9.5, [33]]);
    expect((await job.status()).streams[0].rescued?.rows).toBe(target === 'table' ? 1 : 2);
  });
});

it('hands what it has learned to a standby, which goes on learning', async () => {
  const { job, another, sql, set, rescued, warnings } = await evolving('changes');
  const first = following(job);
  await soon(() => first.rows.items).toBe(40);
  const second = following(await another());
  const row = (id: number) =>
    sql(`select to_jsonb(items) as row from items where _id = ${id}`).then(([{ row }]) => row);
  await set(1, { n: Long.fromString('5000000000'), owner: new ObjectId('a'.repeat(24)) });
  await soon(() => row(1)).toMatchObject({ n: 5e9, owner: 'a'.repeat(24) });
  await first.stop();
  await set(2, { n: new Double(0.1), paid: true });
  await soon(() => row(2)).toMatchObject({ n: 0.1, paid: true });
  expect([await row(1), await rescued(), second.failures()]).toMatchObject([{ n: 5e9 }, [], {}]);
  expect(warnings.filter((warning) => !/takes over/.test(warning))).toEqual([]);
});

it.for(['changes', 'field'] as const)('rewrites the rows of %s that a view has kept rescued', async (kind) => {
  const { another, sql, set, run, rescued, warnings } = await evolving(kind);
  await run();
  await sql('create view report as select n from items');
  await set(50, { n: 9.5 });
  await set(51, { note: 'new' });
  await run();
  expect([await rescued(), await sql('select note from items where _id = 51')]).toEqual([[50], [{ note: 'new' }]]);
  expect(warnings.filter((warning) => warning.includes('report'))).toHaveLength(1);
  const later = await another();
  expect((await later.verify()).streams).toMatchObject([{ state: 'equal' }]);

  await sql('drop view report');
  await sql('insert into items (_id) values (-1)');
  expect((await later.run()).ok).toBe(true);
  expect([await rescued(), await sql('select n from items where _id in (-1, 50) order by _id')]).toEqual([
    [],
    [{ n: null }, { n: 9.5 }],
  ]);
});

it('widens a column that a view has held while nothing changes, beside another follower', async () => {
  const { db, text, logger, sql, set, rescued, warnings } = await evolving('changes');
  await db.collection('other').insertOne({ n: 1 });
  const other = { reader: { source: 'other', dfSchema: '_id OBJECTID, _rescued RESCUED', hwm: { name: 'other' } } };
  const streams = [{ ...text.streams[0], strategy: { type: 'changeStream', intervalMs: 20 } }];
  const { job } = await jobFrom(
    { ...text, streams: [...streams, { ...other, writer: { target: 'copy' } }] },
    { logger },
  );
  const status = async () => (await job.status()).streams[0];
  await job.run();
  await sql('create view report as select n from items');
  const follower = following(job);
  await set(50, { n: 9.5 });
  await soon(status).toMatchObject({ rescued: { rows: 1 }, notes: [expect.stringContaining('view report')] });
  expect(warnings.join()).not.toContain('Extend the schema');

  await sql('drop view report');
  const now = performance.now.bind(performance);
  let minutes = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + minutes * 61_000);
  onTestFinished(() => clock.mockRestore());
  await soon(status).toMatchObject({ state: 'current' });
  minutes++;
  await soon(status).toMatchObject({ rescued: null, notes: [] });
  expect([await rescued(), follower.failures()]).toEqual([[], {}]);
});

it('without evolve, widens its own column for a wider schema, and no other', async () => {
  const { text, logger, sql, set, run, rescued } = await evolving('changes', {}, { onSchemaChange: 'rescue' });
  await set(1, { n: 10000.5 });
  await run();
  const [stream] = text.streams;
  const reader = { ...stream.reader, dfSchema: '_id INT NOT NULL, n DOUBLE, _rescued RESCUED' };
  const { job } = await jobFrom({ ...text, streams: [{ ...stream, reader }] }, { logger });
  await set(2, { n: 2.5 });
  const [{ claim }] = await sql(`select quote_literal(col_description('items'::regclass, 2)) as claim`);
  await sql('comment on column items.n is null');
  expect((await job.run()).streams).toMatchObject([{ error: { message: expect.stringContaining('ALTER TABLE') } }]);
  await sql(`comment on column items.n is ${claim}`);
  expect([(await job.run()).ok, (await job.resync()).ok, await rescued()]).toEqual([true, true, []]);
  expect(await sql('select n from items where _id = 1')).toEqual([{ n: 10000.5 }]);
});

it('repeats a repair that began with an older schema', async () => {
  const { another, sql, set, run, rescued } = await evolving('changes');
  await run();
  await sql('update items set n = -1 where _id = 3');
  let hasRun = false;
  const onProgress = async () => {
    if (hasRun) return;
    hasRun = true;
    await set(3, { note: 'new' });
    await run();
  };
  expect((await (await another()).verify({ repair: true, onProgress })).streams).toMatchObject([{ state: 'equal' }]);
  expect([await rescued(), await sql('select n, note from items where _id = 3')]).toEqual([
    [],
    [{ n: 3, note: 'new' }],
  ]);
});

it('stops at 200 new fields, and says how to declare a map', async () => {
  const { set, run, rescued, warnings } = await evolving('snapshot');
  await set(1, { scores: Object.fromEntries(range(150).map((n) => [`a${n}`, n])) });
  await set(30, { scores: Object.fromEntries(range(150).map((n) => [`b${n}`, n])) });
  await run();
  expect(await rescued()).toEqual([30]);
  expect(warnings.filter((warning) => warning.includes('"type": "map"'))).toHaveLength(1);
});

it('leaves an older job as it is, and once turned on names the command for its rescued rows', async () => {
  const { text, logger, sql, set, run, warnings } = await evolving('changes', {}, { onSchemaChange: 'rescue' });
  await set(1, { note: 'old' });
  await run();
  expect(Object.keys((await sql('select * from items'))[0])).toEqual(['_id', 'n', '_rescued']);
  const { job: turnedOn } = await jobFrom(
    { ...text, streams: [{ ...text.streams[0], onSchemaChange: 'evolve' }] },
    { logger },
  );
  await turnedOn.run();
  await turnedOn.run();
  expect(warnings.slice(1)).toEqual([expect.stringMatching(/1 row .*"tidemark resync .*--stream items"/)]);
});
