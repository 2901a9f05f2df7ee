import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { loadJob, parseSchema } from 'tidemark';
import { expect, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { runProgram } from '../support/processes.js';
import { range } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

it('types mixed fields by most values, and widens for one document that no sample has', async () => {
  const [{ db, uri }, target, cwd] = await Promise.all([freshDatabase(), freshPostgres(), tempFolder()]);
  const init = async (...args: string[]) => {
    const result = await runProgram('cli/main.ts', ['init', ...args], { cwd, env: { MONGODB_URI: uri } });
    expect(result.code, result.stderr).toBe(0);
    return result.stdout;
  };
  const run = async () => {
    const job = await loadJob(join(cwd, 'job.yml'), { logger: { warn: () => {} } });
    const { streams } = await job.run().finally(() => job.close());
    return streams.flatMap((stream) => (stream.ok ? [] : stream.error.message));
  };
  const edit = async (path: string, change: (text: string) => string) =>
    writeFile(join(cwd, path), change(await readFile(join(cwd, path), 'utf8')));
  const orders = db.collection<any>('orders');
  await orders.insertMany(
    range(10_050).map((_id) => ({
      _id,
      limit: 1,
      lines: [{ qty: 1 }],
      zip: _id % 50 ? 'a' : 1,
      half: _id % 2 ? 'a' : 1,
      closedAt: null,
    })),
  );

  const written = await init('--to', target.uri);
  expect(written).toMatch(/"zip" has the type string.*\n.*"half" has values of several types/);
  await edit('job.yml', (text) => text.replace(/^ *onSchemaChange:.*\n/m, ''));
  await edit('schemas/orders.json', (text) => text.replace('"name": "limit",', '"name": "limit", /* mine */'));
  expect(await run()).toEqual([]);
  // The sample is the documents with the lowest hashes.
  const [{ _id }] = await orders
    .aggregate([{ $set: { hash: { $toHashedIndexKey: '$_id' } } }, { $sort: { hash: -1 } }, { $limit: 1 }])
    .toArray();
  await orders.updateOne({ _id }, { $set: { limit: 10000.5, lines: [{ qty: 0.5, sku: 'a' }, null] } });
  expect(await run()).toEqual([]);

  const updated = await init('--update');
  expect(updated).toMatch(
    /Added to .*lines\.sku\n.*limit now takes double[^]*orders: zip has .*, and its type is string/,
  );
  const text = await readFile(join(cwd, 'schemas/orders.json'), 'utf8');
  expect(text).toContain('"name": "limit", /* mine */ "type": "double"');
  expect(text).toMatch(/"closedAt".*"placeholder": true/);
  expect(parseSchema(text).toDDL()).toContain('lines ARRAY<STRUCT<qty: DOUBLE, sku: STRING>>');
  expect(await init('--update')).toMatch(/^Some documents do not fit.*\n.*zip has.*\n$/);

  await orders.updateOne({ _id }, { $set: { limit: 10000.25 } });
  expect(await run()).toEqual([]);
  expect(await target.sql('select "limit", _rescued from orders where _id = $1', [_id])).toEqual([
    { limit: 10000.25, _rescued: null },
  ]);
});
