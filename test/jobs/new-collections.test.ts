import { mkdir, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { JobResult } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshPostgres } from '../support/postgres.js';
import { tempFolder } from '../support/temp-folder.js';
import { following, soon } from './following.js';
import { project } from './init-project.js';

const names = ({ streams }: JobResult<{ name: string; ok: boolean }>) =>
  streams.map(({ name, ok }) => (ok ? name : `${name} failed`));

describe('onNewCollection: add', () => {
  it('follows an empty database, and two processes give each collection one stream that all commands see', async () => {
    const { uri, sql } = await freshPostgres();
    const { db, dir, put, warnings, text, open, edit, update } = await project(uri);
    await edit('except: []', 'except: [logs]');
    const before = await text();
    expect(before).toMatch(/onSchemaChange: evolve.*\n.*onHistoryLost: resync.*\n +every: 1h.*\n +# verify/);
    const [first, second, monitor] = await Promise.all([open(), open(), open()]);
    expect(await first.run()).toEqual({ ok: true, streams: [] });
    const followers = [following(first), following(second)];
    await Promise.all(['orders', 'logs', 'tmp.agg_out.1'].map((name) => put(name, { _id: 1, n: 1 })));
    await db.createCollection('paid', { viewOn: 'orders', pipeline: [] });
    const values = async (table: string) =>
      (await sql(`select n from ${table} order by 1`).catch(() => [])).map(({ n }) => n);
    await soon(() => Promise.all(['orders', 'paid'].map(values))).toEqual([[1], [1]]);

    // Its only change stream fails, and is tried again.
    await sql('alter table orders add constraint small check (n < 10)');
    await put('orders', { _id: 2, n: 20 });
    await soon(async () => names(await monitor.status())).toContain('orders failed');
    await sql('alter table orders drop constraint small');
    await soon(() => values('orders')).toEqual([1, 20]);
    for (const result of await Promise.all(followers.map(({ stop }) => stop()))) expect(result.streams).toHaveLength(2);
    expect(warnings.filter((warning) => /^Added|without a stream/.test(warning)).sort()).toEqual([
      'Added a stream for the new collection "orders".',
      'Added a stream for the new collection "paid".',
    ]);
    expect([await text(), await readdir(dir)]).toEqual([before, ['job.yml']]);

    await put('later', { _id: 1, n: 5 });
    expect(names(await (await open()).verify({ stream: 'orders' }))).toEqual(['orders']);
    expect(names(await (await open()).resync({ stream: 'orders' }))).toEqual(['orders']);
    expect(names(await (await open()).run({ stream: 'orders' }))).toEqual(['orders']);
    expect(names(await (await open()).run({ dryRun: true })).sort()).toEqual(['orders', 'paid']);
    expect(names(await monitor.status())).toHaveLength(2);
    expect(names(await second.run()).at(-1)).toBe('later');
    expect(await values('later')).toEqual([5]);

    await update();
    expect(await text())
      .toContain(`  - reader: { source: orders, dfSchema: { file: schemas/orders.json }, hwm: { name: orders } }
    writer: { target: orders }`);
    expect((await update()).streams).toEqual([]);
    await edit('onNewCollection: add', 'onNewCollection: warn');
    const { streams } = await (await open()).run({ stream: ['orders', 'later'] });
    expect(streams).toMatchObject([
      { ok: true, rows: 0 },
      { ok: true, rows: 0 },
    ]);
  });

  it('warns of no schema that was learned already, but of an added stream that the file displaces', async () => {
    const { uri, sql } = await freshPostgres();
    const { put, open, update, edit, warnings } = await project(uri);
    const run = async () => (await open()).run();
    await put('items', { _id: 1, n: 1 });
    await run();
    await put('items', { _id: 2, n: 2.5, at: { city: 'Lima' } });
    await run();
    await update();
    await run();
    await put('items', { _id: 3, z: 1, at: { zip: 7 } });
    await run();
    await update();
    await run();
    expect(warnings.join()).not.toMatch(/has changed|no longer/);

    await edit('target: items', 'target: elsewhere');
    await run();
    await sql('drop table items');
    await run();
    expect(warnings.filter((warning) => warning.includes('no longer kept up to date'))).toHaveLength(1);
  });

  it('learns the types of a collection that was added while empty or small, which an update then writes', async () => {
    const { uri, sql } = await freshPostgres();
    const { db, dir, put, open, update } = await project(uri);
    await Promise.all([db.createCollection('empty'), put('small', { _id: 1, n: 1, note: 'x' })]);
    expect(names(await (await open()).run()).sort()).toEqual(['empty', 'small']);
    await put('empty', { _id: 'a', at: new Date(0) });
    await put('small', { _id: 2, n: 2.5 }, { _id: 3, n: null, note: 'y' });
    expect((await (await open()).run()).ok).toBe(true);
    expect(await sql('select * from empty')).toEqual([{ _id: 'a', at: new Date(0), _rescued: null }]);
    expect(await sql('select n from small where _rescued is null order by _id')).toEqual([
      { n: 1 },
      { n: 2.5 },
      { n: null },
    ]);
    await update();
    expect(await readFile(join(dir, 'schemas/empty.json'), 'utf8')).toContain('"name": "at", "type": "timestamp"');
    expect(names(await (await open()).verify()).sort()).toEqual(['empty', 'small']);
  });

  it('only warns if the target exists, or a stream may hide fields, and applies the default pipeline', async () => {
    const { uri, sql } = await freshPostgres();
    const { put, warnings, open, edit } = await project(uri, 'users');
    await sql('create table mine (n int)');
    await edit('defaults:', 'defaults:\n  reader: { pipeline: [{ $unset: password }] }');
    await Promise.all(['mine', 'staff'].map((name) => put(name, { _id: 1, n: 1, password: 'x' })));
    expect(names(await (await open()).run())).toEqual(['users', 'staff']);
    expect(await sql('select * from staff')).toEqual([{ _id: '1', n: 1, _rescued: null }]);
    expect(await sql('select * from mine')).toEqual([]);
    expect(warnings.join()).toMatch(/not be copied: "mine".*exists already/);

    await edit('source: users,', 'source: users, pipeline: [{ $unset: email }],');
    await edit('except: []', 'except: [mine, staff]');
    await put('users_old', { _id: 1, email: 'x' });
    expect(names(await (await open()).run({ dryRun: true }))).toEqual(['users']);
    expect(names(await (await open()).run())).not.toContain('users_old');
    expect(warnings.join()).toMatch(/not be copied: "users_old". The stream "users" may hide fields/);
  });

  it('keeps apart the streams and marks of two jobs in one store, also for folders', async () => {
    const [store, lake] = await Promise.all([tempFolder(), tempFolder()]);
    const [a, b] = await Promise.all(['a', 'b'].map((name) => project(join(lake, name))));
    for (const { edit, put } of [a, b]) {
      await edit('./state', store);
      await put('orders', { _id: 1 });
    }
    await Promise.all(['only_a', 'taken'].map((name) => a.put(name, { _id: 1 })));
    await mkdir(join(lake, 'a/taken'), { recursive: true });
    await writeFile(join(lake, 'a/taken/mine.parquet'), '');
    const run = () => Promise.all([a, b].map(async ({ open }) => (await open()).run()));
    expect((await run()).map((result) => names(result).sort())).toEqual([['only_a', 'orders'], ['orders']]);

    await b.update();
    expect(await b.text()).not.toMatch(/resync|verify/);
    await rm(join(lake, 'a/taken'), { recursive: true });
    await b.put('orders', { _id: 2 });
    const [ofA, ofB] = await run();
    expect(names(ofA).at(-1)).toBe('taken');
    expect(ofB.streams).toMatchObject([{ name: 'orders', ok: true, rows: 1 }]);
    expect(await readdir(join(lake, 'b'))).toEqual(['orders']);
  });

  it('is not turned on for an older job, by a run or by an update', async () => {
    const { uri } = await freshPostgres();
    const { put, warnings, text, open, edit, update } = await project(uri, 'users');
    await edit(/^ {2}(onSchemaChange|every|strategy|# verify|onNewCollection):.*\n/gm, '');
    await put('orders', { _id: 1 });
    expect(names(await (await open()).run())).toEqual(['users']);
    expect(warnings.join()).toMatch(/not be copied: "orders"/);
    await update();
    expect(await text()).toContain('source: orders');
    expect(await text()).not.toMatch(/evolve|every:|resync|onNewCollection/);
  });
});
