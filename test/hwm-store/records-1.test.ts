import { cp, readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { MongoHWMStore, loadJob } from 'tidemark';
import { PostgresHWMStore } from 'tidemark/postgres';
import { expect, it, onTestFinished } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { tempFolder } from '../support/temp-folder.js';

// The job has added a stream for "items", learned a field and rescued a row. Then its collection was dropped.
it('a job goes on from records in their first format', async () => {
  const [{ client, uri }, folder] = await Promise.all([freshDatabase(), tempFolder()]);
  await cp(new URL('../fixtures/records-1', import.meta.url), folder, { recursive: true });
  // The job's own record is named after its database.
  const source = client.db('records_1');
  onTestFinished(async () => void (await source.dropDatabase()));
  await source.collection<any>('items').insertOne({ _id: 7, learned: 'no date' });
  const job = await loadJob(join(folder, 'job.yml'), { uri, database: 'records_1', logger: { warn: () => {} } });
  onTestFinished(() => job.close());

  const rescued = { rows: 1, paths: { n: 1 } };
  expect((await job.status()).streams).toMatchObject([{ name: 'items', state: 'lost', rescued }]);
  expect(await job.resync({ stream: 'items' })).toMatchObject({ ok: true });
  // A text is rescued only where the field is known to be a date.
  const files = (await readdir(join(folder, 'lake/items'))).filter((name) => name.endsWith('.jsonl'));
  const rows = await Promise.all(files.map((name) => readFile(join(folder, 'lake/items', name), 'utf8')));
  expect(rows.map((row) => JSON.parse(row)._rescued)).toEqual([{ _id: 7, learned: 'no date' }]);
});

it('a record in its first format is found in a collection and in a table', async () => {
  const record = { token: 'a-1', text: '{}' };
  const [{ db, mongo: connection }, { postgres, sql }] = await Promise.all([freshDatabase(), freshPostgres()]);
  await db.collection<any>('tidemark_hwm.leases').insertOne({ _id: { record: 'items' }, ...record });
  await sql('create table tidemark_hwm (name text collate "C" primary key, mark json, lease json)');
  await sql(`insert into tidemark_hwm values ('tidemark-record:items', null, $1)`, [record]);
  for (const store of [new MongoHWMStore({ connection }), new PostgresHWMStore({ connection: postgres })])
    expect([await store.getRecord('items'), await store.list()]).toEqual([record, []]);
});
