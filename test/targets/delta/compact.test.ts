import { mkdir, readdir, readFile, rm, stat, utimes, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { DataFrame, FileDFWriter, t } from 'tidemark';
import { expect, it, onTestFinished, vi } from 'vitest';
import { Log } from '../../../src/support/logger.js';
import { targetOf } from '../../../src/targets/target.js';
import { following, soon } from '../../jobs/following.js';
import { jobFrom } from '../../jobs/job-files.js';
import { startCommand } from '../../support/processes.js';
import { hasPip, runPython } from '../../support/pyarrow.js';
import { range, withItems } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';
import { filesIn } from '../files/folders.js';

const Person = t.struct({ _id: t.integer(), email: t.string(), city: t.string() });
const HOUR = 3_600_000;
/** No four bytes of it repeat, so compression leaves it as it is. */
const SECRET = 'zq7Xw2Kv9';

const person = (_id: number, email = `e${_id}`, city = 'Oslo') => ({ _id, email, city });
const frameOf = (...rows: ReturnType<typeof person>[]) => DataFrame.from(rows, Person);
const dataFilesIn = async (path: string) => (await filesIn(path)).filter((name) => /^[^_].*\.parquet$/.test(name));

/** The files and folders whose names or bytes have the secret. */
async function tracesIn(path: string): Promise<string[]> {
  const traces = (await readdir(path, { recursive: true })).filter((name) => name.includes(SECRET));
  for (const name of await filesIn(path)) if ((await readFile(join(path, name))).includes(SECRET)) traces.push(name);
  return traces;
}

async function plant(path: string, name: string): Promise<void> {
  await mkdir(dirname(join(path, name)), { recursive: true });
  await writeFile(join(path, name), SECRET);
}

function emailsIn(...paths: string[]): Promise<string[][]> {
  const script = `import json, sys, polars
print(json.dumps([polars.read_delta(path).sort('_id')['email'].to_list() for path in sys.argv[1:]]))`;
  return runPython('-c', script, ...paths);
}

it.skipIf(!hasPip)('merges files as it writes, and a purge leaves no trace of an old value', async () => {
  const paths: string[] = [];
  for (const options of [{}, { partitionBy: ['city'] }, { deletionVectors: false }]) {
    const path = await tempFolder();
    const writer = new FileDFWriter({ path, format: 'delta', ...options });
    expect(await writer.compact({ purge: true })).toMatchObject({ filesBefore: 0, filesRemoved: 0 });
    await writer.run(frameOf(person(0, SECRET, SECRET), person(1)));
    for (const id of range(9, 2)) await writer.run(frameOf(person(id)));
    await writer.run(frameOf(person(0)));

    const earlier = await dataFilesIn(path);
    const compacted = await writer.compact();
    expect(compacted).toMatchObject({ filesAfter: 1, filesRemoved: 0 });
    expect(compacted.filesBefore).toBeLessThan(9);
    expect(await dataFilesIn(path)).toEqual(expect.arrayContaining(earlier));
    expect(await tracesIn(path)).not.toEqual([]);

    // What killed writers and Spark leave behind.
    const folder = `city=${SECRET}`;
    const leftovers = [`${folder}/part-1.parquet`, `${folder}/.part-1.parquet.crc`, '_tidemark/_part-2.parquet.a.tmp'];
    for (const name of [...leftovers, '_tidemark/_00000000000000000003.json.a.tmp']) await plant(path, name);
    await new FileDFWriter({ path, format: 'delta', ...options }).compact({ purge: true });
    expect(await tracesIn(path)).toEqual([]);
    expect(await dataFilesIn(path)).toHaveLength(1);

    // This writer has seen the purged files, and must not name them in its next checkpoint.
    for (let left = options.partitionBy ? 20 : 1; left > 0; left--) await writer.run(frameOf(person(1, 'new')));
    const checkpoints = (await filesIn(path)).filter((name) => name.endsWith('.checkpoint.parquet'));
    expect(checkpoints).toHaveLength(options.partitionBy ? 2 : 1);
    expect(await tracesIn(path)).toEqual([]);
    paths.push(path);
  }
  expect(await emailsIn(...paths)).toEqual(paths.map(() => range(11).map((id) => (id === 1 ? 'new' : `e${id}`))));
});

it.each([[[]], [['city']]])('an idle table forgets within twice the retention, by %j', async (partitionBy) => {
  const path = await tempFolder();
  const start = Date.now() - 100 * HOUR;
  onTestFinished(() => void vi.useRealTimers());
  const at = async (hours: number, work: () => Promise<unknown>) => {
    const now = new Date(start + hours * HOUR);
    vi.setSystemTime(now);
    await work();
    for (const name of await filesIn(path))
      if ((await stat(join(path, name))).mtime > now) await utimes(join(path, name), now, now);
  };
  const writer = new FileDFWriter({ path, format: 'delta', retention: '16h', ...(partitionBy[0] && { partitionBy }) });
  const log = new Log(({ reason }) => expect.unreachable(reason));
  const idle = () => targetOf(writer)!.compactor!.maintainIfDue(log);
  const city = (id: number) => (id < 2 && partitionBy[0] ? SECRET : 'Oslo');

  await at(0, () => writer.run(frameOf(...range(10).map((id) => person(id, id ? 'e' : SECRET, city(id))))));
  const queried = await dataFilesIn(path);
  await at(0, () => writer.run(frameOf(person(0), person(1))));
  await at(0, () => plant(path, 'part-killed.parquet'));
  for (const hour of range(16, 1)) await at(hour - 0.01, idle);
  expect(await dataFilesIn(path)).toEqual(expect.arrayContaining([...queried, 'part-killed.parquet']));
  for (const hour of range(16, 17)) await at(hour - 0.01, idle);
  expect(await tracesIn(path)).toEqual([]);

  const settled = await filesIn(path);
  await at(33, idle);
  expect((await filesIn(path)).filter((name) => !settled.includes(name))).toEqual([]);
  expect(await writer.run(frameOf(...range(10).map((id) => person(id))))).toMatchObject({ updated: 10 });
});

it('a write that a purge has overtaken fails, and leaves the table whole', async () => {
  const path = await tempFolder();
  const writer = new FileDFWriter({ path, format: 'delta' });
  await writer.run(frameOf(person(0)));
  async function* rows() {
    yield person(1);
    await new FileDFWriter({ path, format: 'delta' }).compact({ purge: true });
  }
  await expect(writer.run(DataFrame.from(rows(), Person))).rejects.toMatchObject({ code: 'WRITE' });
  expect(await writer.run(frameOf(person(0), person(1)))).toMatchObject({ inserted: 1, updated: 1 });
});

it('a table refuses plain files, which its cleanup would remove', async () => {
  const path = await tempFolder();
  const { files } = await new FileDFWriter({ path, format: 'delta' }).run(frameOf(person(0)));
  for (const ifExists of ['append', 'overwrite'] as const) {
    const writing = new FileDFWriter({ path, format: 'parquet', ifExists }).run(frameOf(person(1)));
    await expect(writing).rejects.toMatchObject({ reason: 'folderIsTable' });
  }
  expect((await dataFilesIn(path)).map((name) => join(path, name))).toEqual(files);
});

it('a damaged file fails compact by name, and a write only warns of it', async () => {
  const path = await tempFolder();
  const writer = new FileDFWriter({ path, format: 'delta' });
  const [damaged] = (await writer.run(frameOf(person(0)))).files;
  for (const id of range(6, 1)) await writer.run(frameOf(person(id)));
  await rm(damaged);
  const stderr = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  onTestFinished(() => stderr.mockRestore());
  expect(await writer.run(frameOf(person(7)))).toMatchObject({ inserted: 1 });
  expect(stderr.mock.calls.join()).toMatch(/could not be compacted.*is missing/);
  await expect(writer.compact({ purge: true })).rejects.toMatchObject({ reason: 'tableDamaged' });
  expect(await dataFilesIn(path)).toHaveLength(7);
});

it('a job erases old values between the runs of a stream, and serves the command then', async () => {
  const { items, uri, name } = await withItems([person(0, SECRET), person(1)]);
  const reader = { source: 'items', dfSchema: '_id INT, email STRING, city STRING' };
  const streams = [{ name: 'lake', reader, writer: { path: 'lake', format: 'delta', retention: '1s' }, every: '1h' }];
  const { job, folder } = await jobFrom({ store: { path: 'state' }, streams }, { uri, database: name });
  const path = join(folder, 'lake');
  await job.run();
  expect(await tracesIn(path)).not.toEqual([]);
  await items.replaceOne({ _id: 0 }, person(0));
  const { failures } = following(job);
  await soon(() => tracesIn(path)).toEqual([]);
  expect([(await job.compact()).ok, failures()]).toEqual([true, {}]);
});

it('the command purges by itself, and through a follower', async () => {
  const { items, uri, name, warnings } = await withItems([person(0, SECRET), person(1, `${SECRET}1`), person(2)]);
  const reader = { source: 'items', dfSchema: '_id INT, email STRING' };
  const streams = [
    {
      name: 'lake',
      reader: { ...reader, hwm: { name: 'lake' } },
      writer: { path: 'lake', format: 'delta' },
      strategy: { type: 'changeStream', intervalMs: 20 },
    },
    { name: 'plain', reader, writer: { path: 'plain', format: 'jsonl' } },
  ];
  const options = { uri, database: name, logger: { warn: (text: string) => warnings.push(text) } };
  const { job, folder } = await jobFrom({ store: { path: 'state' }, streams }, options);
  const path = join(folder, 'lake');
  await expect(job.compact({ stream: 'plain' })).rejects.toMatchObject({ reason: 'cannotCompact' });
  await job.run({ stream: 'lake' });
  await items.deleteOne({ _id: 0 });
  await job.run({ stream: 'lake' });
  await plant(path, 'backup/part-1.parquet');
  const flags = ['--uri', uri, '--database', name];
  const { output, ended } = startCommand(['compact', 'job.yml', '--purge', ...flags], { cwd: folder });
  expect(await ended).toBe(0);
  expect(output.stdout).toBe('lake: purged, 1 data file before, 1 now, 1 old row dropped, 2 unused files removed\n');
  expect(output.stderr).toContain('"backup/part-1.parquet"');
  await rm(join(path, 'backup'), { recursive: true });

  const { rows, failures, stop } = following(job);
  await soon(() => rows).toHaveProperty('lake');
  await items.deleteOne({ _id: 1 });
  await soon(() => filesIn(path)).toContainEqual(expect.stringMatching(/^deletion_vector_/));
  expect((await job.compact({ purge: true })).streams).toMatchObject([{ name: 'lake', ok: true, rowsDropped: 1 }]);
  expect(await tracesIn(path)).toEqual([]);
  await items.insertOne(person(3));
  await soon(() => rows.lake).toBe(1);
  await stop();
  expect([failures(), warnings]).toEqual([{}, []]);
});

it('a purge warns where deleted documents stay as rows, and its remedy erases them', async () => {
  const { items, uri, name, warnings } = await withItems([person(0, SECRET), person(1), person(2)]);
  const reader = { source: 'items', dfSchema: '_id INT, email STRING', hwm: { name: 'lake' } };
  const writer = { path: 'lake', format: 'delta', onDelete: 'mark' };
  const options = { uri, database: name, logger: { warn: (text: string) => warnings.push(text) } };
  const streams = [{ reader, writer, strategy: { type: 'changeStream' } }];
  const { job, folder } = await jobFrom({ store: { path: 'state' }, streams }, options);
  const path = join(folder, 'lake');
  await job.run();
  await items.deleteOne({ _id: 0 });
  await job.run();
  await job.compact({ purge: true });
  expect(warnings.splice(0)).toEqual([expect.stringContaining('because onDelete is "mark"')]);

  await rm(path, { recursive: true });
  expect((await job.resync()).ok).toBe(true);
  expect([await tracesIn(path), (await job.verify()).streams]).toMatchObject([[], [{ rows: 2, missing: 0 }]]);
});

it('a purge leaves the tables and plain files that lie in its folder', async () => {
  const path = await tempFolder();
  const outer = new FileDFWriter({ path, format: 'delta' });
  await outer.run(frameOf(person(1)));
  const inner = { table: 'delta', plain: 'parquet', 'in=table': 'delta', 'in=plain': 'parquet' } as const;
  for (const [folder, format] of Object.entries(inner))
    await new FileDFWriter({ path: join(path, folder), format, partitionBy: ['city'] }).run(frameOf(person(2)));
  const innerFiles = () => Promise.all(Object.keys(inner).map((folder) => filesIn(join(path, folder))));
  const before = await innerFiles();
  await plant(path, 'in=nobodys/part-1.parquet');
  expect(await outer.compact({ purge: true })).toMatchObject({ filesRemoved: 1 });
  expect(await innerFiles()).toEqual(before);
});
