import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Decimal128, Long } from 'mongodb';
import { parseSchema, t } from 'tidemark';
import { expect, it } from 'vitest';
import { copyTo, first } from '../../jobs/fields-job.js';
import { following, soon } from '../../jobs/following.js';
import { projectOf } from '../../jobs/init-project.js';
import { tempFolder } from '../../support/temp-folder.js';

const decimal = (text: string) => Decimal128.fromString(text);
const delta = async () => ({ to: await tempFolder(), format: 'delta' });

it('init gives decimals the digits that they need, and its job runs, evolves and verifies', async () => {
  const orders = [
    { _id: 1, total: decimal('9.5'), items: [{ rate: decimal('0.12345') }], odd: decimal('NaN') },
    { _id: 2, total: 7, items: [{ rate: decimal('1E+20') }], odd: decimal('1') },
  ];
  const { dir, outcome, put, open, text } = await projectOf(await delta(), { orders });
  expect(outcome).toMatchObject({ canVerify: true, hint: undefined });
  expect(await text()).toMatch(/onHistoryLost: resync[^]*format: delta/);
  const { fields } = parseSchema(await readFile(join(dir, 'schemas', 'orders.json'), 'utf8'));
  expect(JSON.stringify(fields[2].type.shape)).toContain('"precision":26,"scale":5');
  expect([fields[1].type.shape, fields[3].type.shape]).toEqual([
    { kind: 'decimal', precision: 18, scale: 2 },
    { kind: 'decimal' },
  ]);

  const job = await open();
  expect(await job.run()).toMatchObject({ ok: true, streams: [{ rows: 2 }] });
  await put('orders', { _id: 3, total: decimal('0.001'), tax: decimal('1.125') });
  expect(await job.run()).toMatchObject({ ok: true, streams: [{ rows: 1, windows: [{ rescued: 0 }] }] });
  expect(await job.verify()).toMatchObject({ ok: true, streams: [{ state: 'equal', rows: 3 }] });
});

it('a whole number widens to a decimal with a precision, where the values allow', async () => {
  const target = await delta();
  const orders = [{ _id: 1, big: Long.MIN_VALUE, odd: Long.MAX_VALUE, real: 1e300 }];
  const { put, open } = await projectOf(target, { orders });
  const job = await open();
  await job.run();
  await put('orders', { _id: 2, big: decimal('0.125'), odd: decimal('NaN'), real: decimal('0.1') });
  expect(await job.run()).toMatchObject({ ok: true, streams: [{ windows: [{ rescued: 0 }] }] });
  expect(await job.verify()).toMatchObject({ ok: true, streams: [{ state: 'equal', rows: 2 }] });
  const log = join(target.to, 'orders', '_delta_log');
  const commits = await Promise.all((await readdir(log)).sort().map((name) => readFile(join(log, name), 'utf8')));
  const { metaData } = JSON.parse(
    commits
      .join('\n')
      .match(/^\{"metaData".*/gm)!
      .at(-1)!,
  );
  const types = JSON.parse(metaData.schemaString).fields.map(({ type }: { type: unknown }) => type);
  expect(types.slice(1, 4)).toEqual(['decimal(22,3)', 'string', 'string']);
});

it('init gives plain files a minute for each window, and names the other choice', async () => {
  const { outcome, text } = await projectOf({ to: await tempFolder() }, { orders: [{ total: decimal('9.5') }] });
  expect(outcome.hint).toContain('--format delta');
  expect(await text()).toMatch(/intervalMs: 60000[^]*format: parquet/);
});

it('a follower lets changes wait for a table, unless it has an intervalMs', async () => {
  const { put, open, edit } = await projectOf(await delta(), { slow: [{ _id: 1 }], quick: [{ _id: 1 }] });
  await edit(/^( +)writer: .*quick.*/m, '$&\n$1strategy: { type: changeStream, intervalMs: 600 }');
  const { rows, stop } = following(await open());
  await soon(() => rows).toEqual({ slow: 1, quick: 1 });
  await put('slow', { _id: 2 });
  await put('quick', { _id: 2 });
  await soon(() => rows.quick).toBe(2);
  expect(rows.slow).toBe(1);
  await stop();
  expect(rows.slow).toBe(2);
});

it('refuses workers before it connects to Redis, and options that are for tables alone', async () => {
  const { dir, open, edit, warnings } = await projectOf(await delta(), { orders: [{ _id: 1 }] });
  const result = await (await open()).run({ redis: { path: join(dir, 'no.sock') }, queue: 'orders' });
  expect(result.streams).toMatchObject([{ error: { reason: 'workersUnsupported' } }]);

  await edit(/, hwm: .*\n( +writer: \{)/, ' }\n$1 onDelete: mark,');
  await open();
  expect(warnings.at(-1)).toContain('onDelete does nothing');
  await edit('format: delta', 'format: parquet');
  await expect(open()).rejects.toThrow(/onDelete/);
});

it('a resync says how to delete the extra rows of a table without _id', async () => {
  const { jobWith, items } = await copyTo(
    'delta',
    [{ _id: 1, at: 1, n: 1 }],
    t.struct({ at: t.integer(), n: t.integer() }),
  );
  const job = await jobWith(undefined, { reader: { hwm: { name: 'items', expression: 'at' } } });
  await job.run();
  await items.updateOne({ _id: 1 }, { $set: { at: 2, n: 2 } });
  const { extra, notes } = await first(job.resync());
  expect([extra, notes.at(-1)]).toEqual([1, expect.stringContaining('resync with --delete-extra')]);
  expect(await first(job.resync({ deleteExtra: true }))).toMatchObject({ ok: true, repaired: 1, notes: [] });
});
