import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Decimal128 } from 'mongodb';
import { parseSchema } from 'tidemark';
import { expect, it } from 'vitest';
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
