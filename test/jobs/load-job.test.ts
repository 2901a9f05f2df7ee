import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { loadJob, WriteError, type JobProgress } from 'tidemark';
import { expect, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { ROOT } from '../support/package.js';
import { exactContents, range, withItems } from '../support/reading.js';
import { jobFrom } from './job-files.js';

const reader = (name: string, more = {}) => ({
  source: 'items',
  dfSchema: '_id INT',
  hwm: { name, expression: '_id' },
  ...more,
});

async function shop(...streams: object[]) {
  const database = await withItems(range(5).map((_id) => ({ _id })));
  const logger = { warn: (message: string) => void database.warnings.push(message) };
  return { ...database, ...(await jobFrom({ store: { path: 'state' }, streams }, { uri: database.uri, logger })) };
}

it('runs a job again and again, and gives what each stream did', async () => {
  const { job, db, items, folder } = await shop(
    { reader: reader('copy'), writer: { target: 'copy' } },
    {
      reader: reader('lake'),
      writer: { path: 'lake', format: 'jsonl' },
      strategy: { type: 'incrementalBatch', step: { rows: 3 } },
    },
  );
  const progress: JobProgress[] = [];
  expect(await job.run({ onProgress: (seen) => progress.push(seen) })).toMatchObject({
    ok: true,
    streams: [
      { name: 'copy', ok: true, rows: 5, mark: 4, windows: [{ window: { upper: { value: 4 } }, inserted: 5 }] },
      {
        name: 'lake',
        ok: true,
        rows: 5,
        mark: 4,
        windows: [{ rows: 3, files: [expect.stringContaining(join(folder, 'lake'))] }, { rows: 2 }],
      },
    ],
  });
  expect(progress.map(({ stream, windowIndex, rows }) => [stream, windowIndex, rows])).toEqual([
    ['copy', 0, 5],
    ['lake', 0, 3],
    ['lake', 1, 2],
  ]);
  await job[Symbol.asyncDispose]();
  await items.insertOne({ _id: 5 });
  expect((await job.run()).streams).toMatchObject([
    { rows: 1, mark: 5 },
    { rows: 1, mark: 5 },
  ]);
  expect(await exactContents(db, 'copy')).toEqual(await exactContents(db, 'items'));
});

it('goes on after a stream that fails, and warns unless the caller takes the results', async () => {
  const { job, warnings } = await shop(
    { reader: reader('first'), writer: { target: 'items', options: { ifExists: 'error' } } },
    { reader: reader('second'), writer: { target: 'copy' } },
  );
  const seen: unknown[] = [];
  const result = await job.run({ onResult: (stream) => seen.push(stream) });
  expect(result).toMatchObject({
    ok: false,
    streams: [
      { ok: false, error: expect.any(WriteError) },
      { ok: true, rows: 5 },
    ],
  });
  expect([seen, warnings]).toEqual([result.streams, []]);
  await job.run();
  expect(warnings).toEqual([expect.stringContaining('The stream "first" failed: items exists')]);
});

it('stops one run at its signal, and delivers the rest in the next', async () => {
  const { job, db } = await shop({ reader: reader('copy', { options: { batchSize: 2 } }), writer: { target: 'copy' } });
  const stopper = new AbortController();
  await expect(job.run({ signal: stopper.signal, onProgress: () => stopper.abort('enough') })).rejects.toBe('enough');
  expect((await job.run()).streams).toMatchObject([{ rows: 5, mark: 4 }]);
  expect(await db.collection('copy').countDocuments()).toBe(5);
});

it('refuses a second run while one goes on, but no dry run', async () => {
  const { job, folder } = await shop({ reader: reader('lake'), writer: { path: 'lake', format: 'jsonl' } });
  expect(await Promise.allSettled([job.run(), job.run(), job.run({ dryRun: true })])).toMatchObject([
    { value: { streams: [{ rows: 5 }] } },
    { reason: { code: 'CONFIG', message: expect.stringContaining('running already') } },
    { value: { ok: true } },
  ]);
  expect((await job.run()).streams).toMatchObject([{ rows: 0 }]);
  expect((await readdir(join(folder, 'lake'))).filter((name) => name.endsWith('.jsonl'))).toHaveLength(1);
});

it('loads a job by its URL, and takes undefined for an option', async () => {
  const { folder, uri } = await shop({ reader: reader('copy'), writer: { target: 'copy' } });
  const job = await loadJob(pathToFileURL(join(folder, 'job.yml')), { uri, database: undefined, logger: undefined });
  const { streams } = await job.run({ dryRun: undefined, queue: undefined }).finally(() => job.close());
  expect(streams).toMatchObject([{ rows: 5 }]);
  await expect(loadJob(new URL('data:,streams'))).rejects.toThrow('Give a file on this machine');
});

it('checks each target in a dry run, with the errors of a run, and changes nothing', async () => {
  const writers = [
    { target: 'copy' },
    { target: 'old' },
    { path: 'lake', format: 'parquet' },
    { target: 'old', options: { ifExists: 'error' } },
    { target: 'view' },
    { path: 'job.yml/lake', format: 'jsonl' },
  ];
  const { job, db, folder } = await shop(...writers.map((writer, i) => ({ reader: reader(`s${i}`), writer })));
  await db.createCollection('old');
  await db.createCollection('view', { viewOn: 'items', pipeline: [] });
  const planned = await job.run({ dryRun: true });
  expect(planned.streams.slice(0, 3)).toMatchObject([
    { window: { upper: { value: 4 } }, target: { name: 'copy', exists: false } },
    { target: { name: 'old', exists: true } },
    { target: { name: join(folder, 'lake'), exists: false } },
  ]);
  expect([await readdir(folder), await db.listCollections({ name: 'copy' }).toArray()]).toEqual([['job.yml'], []]);
  const codes = [planned, await job.run()].map(({ streams }) =>
    streams.map((stream) => stream.ok || stream.error.code),
  );
  expect(codes).toEqual(Array(2).fill([true, true, true, 'WRITE', 'WRITE', 'WRITE']));
});

it.each([
  [{}, { idFieldList: 'sku' }, 'idFieldList names "sku"'],
  [{}, { idFieldList: '_id.part' }, 'idFieldList names "_id.part"'],
  [{}, { idFieldList: 'sku', operationType: 'insert' }, undefined],
  [{ dfSchema: '_id INT, _rescued RESCUED' }, { idFieldList: 'sku' }, undefined],
  [{ dfSchema: '_id INT, json STRING' }, { idFieldList: 'json.a', convertJson: 'any' }, undefined],
  [{ source: 'itemz' }, { ifExists: 'overwrite' }, 'Did you mean "items"?'],
  [{ hwm: undefined, pipeline: [{ $unionWith: 'gone' }] }, { ifExists: 'overwrite' }, 'no collection "gone"'],
  [{ source: 'itemz' }, {}, undefined],
  [{}, { ifExists: 'overwrite' }, undefined],
  [{}, { writeConcern: { w: 0 } }, 'cannot back a mark'],
  [{ hwm: undefined }, { ifExists: 'overwrite', writeConcern: { w: 0 } }, 'an overwrite must know'],
])('ends a dry run of %j with %j as it ends a run', async (more, options, fault) => {
  const { job, items } = await shop({ reader: reader('copy', more), writer: { target: 'copy', options } });
  await items.updateMany({}, [{ $set: { sku: '$_id', json: { $concat: ['{"a":', { $toString: '$_id' }, '}'] } } }]);
  const [[planned], [copied]] = [(await job.run({ dryRun: true })).streams, (await job.run()).streams];
  expect(planned.ok || planned.error.message).toEqual(fault ? expect.stringContaining(fault) : true);
  expect(planned.ok || planned.error.code).toBe(copied.ok || copied.error.code);
});

it("replaces the job's connection, and not a writer's own", async () => {
  const [source, target] = [await withItems([{ _id: 1 }]), await freshDatabase()];
  const { job } = await jobFrom(
    {
      connection: { uri: target.uri },
      store: { collection: 'marks' },
      streams: [{ reader: reader('copy'), writer: { target: 'copy', connection: { uri: target.uri } } }],
    },
    { database: source.name },
  );
  await job.run();
  expect([
    await target.db.collection('copy').countDocuments(),
    await source.db.collection('marks').countDocuments(),
  ]).toEqual([1, 1]);
});

it('leaves the YAML parser, commander and BullMQ out of what importing the package loads', async () => {
  const { metafile } = await build({
    absWorkingDir: ROOT,
    entryPoints: ['index.ts'],
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    write: false,
    metafile: true,
  });
  const loaded = new Set(['index.ts']);
  for (const file of loaded)
    for (const { path, kind } of metafile.inputs[file]?.imports ?? [])
      if (kind === 'import-statement') loaded.add(path);
  expect([...loaded].filter((path) => /^(yaml|commander|bullmq|ioredis|jobs|cli)\b/.test(path))).toEqual([
    'jobs/load-job.ts',
  ]);
});
