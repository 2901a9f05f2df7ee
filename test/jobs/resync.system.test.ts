import { readdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { MongoClient } from 'mongodb';
import { expect, it, onTestFinished } from 'vitest';
import { startRedis } from '../../servers/redis.js';
import { itemsUpTo } from '../changes/mirror.js';
import { freshDatabase } from '../support/database.js';
import { rollOplog, smallOplog } from '../support/oplog.js';
import { runProgram, startCommand } from '../support/processes.js';
import { withItems } from '../support/reading.js';
import { startRestorableServer } from '../support/restorable-server.js';
import { tempFolder } from '../support/temp-folder.js';
import { expectCopies, following, soon, streamOf } from './following.js';
import { jobFrom } from './job-files.js';

const RESYNC = { onHistoryLost: 'resync' };

it('a job resyncs after the oplog has rolled over, but not after a restore or the loss of most rows', async () => {
  const server = await startRestorableServer(smallOplog(1));
  const root = new MongoClient(server.uri);
  onTestFinished(() => root.close().then(server.stop));
  const db = root.db('shop');
  const target = await freshDatabase();
  const names = ['few', 'most', 'fewFiles', 'mostFiles', 'repaired'];
  for (const name of names) await db.collection<any>(name).insertMany(itemsUpTo(10));
  const connection = { uri: target.uri };
  const streams = [
    ...['few', 'most'].map((name) => streamOf(name, RESYNC, { connection })),
    ...['fewFiles', 'mostFiles'].map((path) => ({ ...streamOf(path, RESYNC), writer: { path, format: 'jsonl' } })),
    { ...streamOf('repaired', { onHistoryLost: 'snapshot' }, { connection }), verify: { every: '1s', repair: true } },
  ];
  const options = { uri: server.uri, database: 'shop', logger: { warn: (text: string) => target.warnings.push(text) } };
  const { job, folder } = await jobFrom({ store: { path: 'state' }, streams }, options);
  const files = async (name: string) => (await readdir(join(folder, name))).filter((file) => file.endsWith('.jsonl'));
  const count = (name: string) => target.db.collection(`copy_${name}`).countDocuments();
  expect((await job.run()).ok).toBe(true);
  const [[fewFile], mostFiles] = [await files('fewFiles'), await files('mostFiles')];

  for (const name of names) await db.collection<any>(name).deleteMany({ _id: { $lt: /most/.test(name) ? 6 : 1 } });
  await rollOplog(root);
  const refused = { ok: false, error: { reason: 'resyncRefused', facts: { cause: 'mostRowsGone' } } };
  expect((await job.run()).streams).toMatchObject([{ ok: true }, refused, { ok: true }, refused, { ok: true }]);
  expect((await job.status()).streams[1]).toMatchObject({
    state: 'lost',
    problem: expect.stringContaining('only copy'),
  });
  await expectCopies(db, ['few'], target.db);
  expect([await count('most'), await files('mostFiles')]).toEqual([10, mostFiles]);
  expect(await files('fewFiles')).toEqual([expect.not.stringContaining(fewFile)]);
  expect((await job.resync()).ok).toBe(true);
  await expectCopies(db, ['most', 'repaired'], target.db);

  await server.takeSnapshot();
  for (const name of ['few', 'repaired']) await db.collection<any>(name).insertOne({ _id: 10, n: 0 });
  expect((await job.run()).ok).toBe(true);
  await server.restore();
  const { failures, stop } = following(job);
  await soon(failures).toMatchObject({ few: expect.stringMatching(/restore.*only copy.*tidemark resync/) });
  await soon(() => target.warnings.join()).toMatch(/"repaired".*by itself, because its source was restored/);
  await stop();
  expect([await count('few'), await count('repaired')]).toEqual([10, 10]);
  expect((await job.resync({ stream: ['few', 'repaired'] })).ok).toBe(true);
  await expectCopies(db, ['few', 'repaired'], target.db);
}, 180_000);

it('a follower with workers resyncs by itself, and for the command', async () => {
  const { db, items, uri } = await withItems(itemsUpTo(10));
  const { host, port, stop } = await startRedis();
  onTestFinished(() => stop());
  const options = { cwd: await tempFolder(), env: { MONGODB_URI: uri } };
  const job = { store: { path: 'state' }, streams: [{ ...streamOf('items', RESYNC), name: 'my items' }] };
  await writeFile(join(options.cwd, 'job.yml'), JSON.stringify(job));
  for (const command of ['worker job.yml', 'run job.yml --follow'])
    startCommand(`${command} --redis redis://${host}:${port}`.split(' '), options);
  await expectCopies(db, ['items']);
  const copy = db.collection<any>('copy_items');
  await items.deleteOne({ _id: 0 });
  await expectCopies(db, ['items']);
  await copy.drop();
  await items.deleteOne({ _id: 1 });
  await expectCopies(db, ['items']);
  await copy.updateOne({ _id: 5 }, { $set: { n: 9 } });
  expect(await runProgram('cli/main.ts', ['resync', 'job.yml', '--stream', 'items'], options)).toMatchObject({
    code: 0,
    stdout: 'my items: equal, 8 rows, 1 repaired\n',
  });
  await expectCopies(db, ['items']);
}, 90_000);
