import { readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { ChangeStreamStrategy, FileHWMStore, t, type Job } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshPostgres } from '../support/postgres.js';
import { range, withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';
import { following, soon, streamOf } from './following.js';
import { jobFrom } from './job-files.js';

const AUTOMATIC = { strategy: { type: 'changeStream', intervalMs: 20, onHistoryLost: 'resync' } };
const SCHEDULED = { verify: { every: 'PT0.1S', repair: true } };
const BY_FIELD = { hwm: { name: 'items', expression: '_id' } };
const documents = (ids: number[]) => ids.map((_id) => ({ _id, n: 0 }));

/** Ten items and their copy, after one run. `jobWith` loads an edit of the job over the same store. */
async function copied(keys: object = {}, reader: object = {}, writer: object = { target: 'copy' }) {
  const database = await withItems(documents(range(10)));
  const { uri, db, warnings } = database;
  const path = await tempFolder();
  const jobWith = async (moreKeys: object = {}, edit: object = {}, ...others: object[]) => {
    const own = { source: 'items', dfSchema: '_id INT, n INT', hwm: { name: 'items' }, ...reader, ...edit };
    const streams = [{ reader: own, writer, ...keys, ...moreKeys }, ...others];
    const logger = { warn: (text: string) => void warnings.push(text) };
    return (await jobFrom({ store: { path }, streams }, { uri, logger })).job;
  };
  const job = await jobWith();
  expect((await job.run()).ok).toBe(true);
  const copy = db.collection<any>('copy');
  const ids = async () => (await copy.distinct('_id')).sort((a, b) => a - b);
  return { ...database, job, jobWith, copy, ids, store: new FileHWMStore({ path }) };
}

const stateOf = async (job: Job) => (await job.status()).streams[0].state;
const refused = (cause: string) => [{ ok: false, error: { reason: 'resyncRefused', facts: { cause } } }];

/** The live ids of a folder of changes. */
async function idsIn(folder: string): Promise<number[]> {
  const names = (await readdir(folder)).filter((name) => name.endsWith('.jsonl'));
  const texts = await Promise.all(names.map((name) => readFile(join(folder, name), 'utf8')));
  const rows = texts.flatMap((text) => text.trim().split('\n')).map((line) => JSON.parse(line));
  return rows.map(({ _id }) => _id).sort((a, b) => a - b);
}

describe('a resync that is asked for', () => {
  it('writes only the rows of a table that differ, from a new position, and ends a failure', async () => {
    const { uri, sql } = await freshPostgres();
    const { job, items } = await copied({}, {}, { connection: { uri }, target: 'copy' });
    const versions = () => sql('select xmin::text from copy where _id between 2 and 8 order by _id');
    const before = await versions();
    await items.drop();
    expect((await job.resync()).streams).toMatchObject([{ problem: expect.stringContaining('no collection') }]);
    await items.insertMany([{ _id: 1, n: 1 }, ...documents([2, 3, 4, 5, 6, 7, 8, 9, 10])]);
    const message = expect.stringContaining('"tidemark resync <job file> --stream items"');
    expect((await job.run()).streams).toMatchObject([{ ok: false, error: { message } }]);

    expect((await job.resync()).streams).toMatchObject([{ ok: true, rows: 10, repaired: 3 }]);
    expect([await versions(), await stateOf(job)]).toEqual([before, 'current']);
    await items.deleteOne({ _id: 10 });
    expect((await job.run()).streams).toMatchObject([{ ok: true, deleted: 1 }]);
    expect((await job.verify()).streams).toMatchObject([{ ok: true, rows: 9, pending: 0 }]);
  });

  it('gives columns to the fields that came in the gap, under evolve', async () => {
    const { uri, sql } = await freshPostgres();
    const dfSchema = JSON.parse(JSON.stringify(t.struct({ _id: t.integer(), n: t.integer(), _rescued: t.rescued() })));
    const { job, items } = await copied(
      { onSchemaChange: 'evolve' },
      { dfSchema },
      { connection: { uri }, target: 'copy' },
    );
    await items.updateOne({ _id: 1 }, { $set: { note: 'new' } });
    expect((await job.resync()).streams).toMatchObject([{ ok: true, repaired: 1 }]);
    expect(await sql('select note, _rescued from copy where _id = 1')).toEqual([{ note: 'new', _rescued: null }]);
  });

  it('is done by a follower, which goes on, and refuses another version of the job', async () => {
    const { job, jobWith, copy, items, ids, store } = await copied();
    const { rows, failures } = following(job);
    await soon(() => rows).toHaveProperty('items');
    await copy.insertOne({ _id: 99, n: 0 });
    const { runner } = (await store.getLease('items'))!;
    const edited = await jobWith({}, { where: { _id: 0 } });
    expect((await edited.resync()).streams).toMatchObject([{ problem: expect.stringContaining('another version') }]);
    expect((await (await jobWith()).resync({ stream: 'items' })).streams).toMatchObject([{ ok: true, repaired: 1 }]);
    await items.deleteOne({ _id: 9 });
    await soon(ids).toEqual(range(9));
    expect([failures(), (await store.getLease('items'))!.runner]).toEqual([{}, runner]);
    expect(JSON.parse((await store.getRecord('items'))!.text)).not.toHaveProperty('requests');
  });

  it('is taken over from a follower that has died', async () => {
    const { job, copy, ids, store } = await copied();
    await copy.deleteOne({ _id: 3 });
    const token = '00000000-0000-0000-0000-000000000000-1';
    await store.setLease('items', { token, runner: 'a dead one', renewedAt: new Date(), leaseMs: 600 }, undefined);
    expect((await job.resync()).ok).toBe(true);
    expect(await ids()).toEqual(range(10));
  });

  it('leaves the stream suspect, and its mark alone, if it is interrupted', async () => {
    const { job, copy, ids, store } = await copied();
    await copy.deleteOne({ _id: 3 });
    const mark = await store.get('items');
    const stop = new AbortController();
    const onProgress = ({ phase }: { phase: string }) => phase === 'repair' && stop.abort();
    await expect(job.resync({ signal: stop.signal, onProgress })).rejects.toThrow(/abort/);
    expect([await stateOf(job), await store.get('items')]).toEqual(['suspect', mark]);
    await job.resync();
    expect([await stateOf(job), await ids()]).toEqual(['current', range(10)]);
  });

  it.each(['table', 'collection'])('notices that a %s is emptied meanwhile, or just after a repair', async (kind) => {
    const postgres = kind === 'table' ? await freshPostgres() : undefined;
    const { job, copy, items } = await copied(
      {},
      {},
      { target: 'copy', ...(postgres && { connection: { uri: postgres.uri } }) },
    );
    const keep = (id: number) =>
      postgres?.sql(`delete from copy where _id <> ${id}`) ?? copy.deleteMany({ _id: { $ne: id } });
    await items.updateOne({ _id: 5 }, { $inc: { n: 1 } });
    const onProgress = ({ phase }: { phase: string }) => phase === 'repair' && keep(5);
    expect([(await job.resync({ onProgress })).ok, await stateOf(job)]).toEqual([false, 'suspect']);

    await keep(-1);
    expect([(await job.verify({ repair: true })).ok, await stateOf(job)]).toEqual([true, 'current']);
    await keep(9);
    expect([(await job.run()).ok, await stateOf(job)]).toEqual([true, 'suspect']);
    expect([(await job.resync()).ok, await stateOf(job)]).toEqual([true, 'current']);
  });

  it('is what a scheduled overwrite waits for, once the collection beneath its view was replaced', async () => {
    const { jobWith, db, items, ids } = await copied();
    await db.createCollection('seen', { viewOn: 'items', pipeline: [] });
    const writer = { target: 'copy', options: { ifExists: 'overwrite' } };
    const load = () => jobWith({ writer, every: 'PT0.1S' }, { source: 'seen', hwm: undefined });
    const { rows, stop } = following(await load());
    await soon(() => Object.values(rows)).not.toEqual([]);
    await stop();
    await items.drop();
    await items.insertOne({ _id: 1, n: 0 });
    const job = await load();
    expect([(await job.follow({ signal: new AbortController().signal })).streams, await ids()]).toMatchObject([
      refused('replaced'),
      range(10),
    ]);
    await job.resync({ deleteExtra: true });
    await items.insertOne({ _id: 2, n: 0 });
    following(job);
    await soon(ids).toEqual([1, 2]);
    await items.aggregate([{ $set: { _id: { $add: ['$_id', 1] } } }, { $out: 'items' }]).toArray();
    await soon(ids).toEqual([2, 3]);
  });

  it('keeps the extra rows that onDelete, an archive or another stream wants', async () => {
    const marking = await copied({}, {}, { target: 'copy', options: { onDelete: 'mark' } });
    await marking.items.deleteOne({ _id: 0 });
    await marking.job.resync();
    expect(await marking.copy.distinct('_id', { _deletedAt: { $type: 'date' } })).toEqual([0]);

    const { job, jobWith, items, ids, db } = await copied({}, BY_FIELD);
    await items.deleteOne({ _id: 0 });
    await items.insertOne({ _id: 10, n: 0 });
    expect((await job.resync()).streams).toMatchObject([{ extra: 1, pending: 0 }]);
    await db.collection<any>('more').insertOne({ _id: 50, n: 0 });
    const other = { reader: { source: 'more', dfSchema: '_id INT, n INT' }, writer: { target: 'copy' } };
    await (await jobWith({}, {}, other)).resync({ deleteExtra: true });
    expect(await ids()).toEqual([...range(11), 50]);
    await job.resync({ deleteExtra: true });
    expect(await ids()).toEqual(range(11).slice(1));
  });

  it('is done between the runs of a stream with every', async () => {
    const { job, jobWith, copy, ids } = await copied({ every: '1h' }, BY_FIELD);
    const { rows } = following(job);
    await soon(() => rows).toHaveProperty('items');
    await copy.deleteOne({ _id: 3 });
    expect((await (await jobWith()).resync()).streams).toMatchObject([{ ok: true, repaired: 1 }]);
    expect(await ids()).toEqual(range(10));
  });

  it('writes a folder anew, and removes its earlier files', async () => {
    const [changes, archive] = [await tempFolder(), await tempFolder()];
    const { job, items, warnings } = await copied({}, {}, { path: changes, format: 'jsonl' });
    await items.deleteOne({ _id: 9 });
    expect((await job.resync()).ok).toBe(true);
    await items.insertOne({ _id: 20, n: 0 });
    await job.run();
    expect([await idsIn(changes), await stateOf(job), warnings]).toEqual([[...range(9), 20], 'current', []]);

    const byField = await copied({}, BY_FIELD, { path: archive, format: 'jsonl' });
    await byField.items.deleteOne({ _id: 9 });
    expect((await byField.job.resync()).streams[0].problem).toContain('--delete-extra');
    expect((await byField.job.resync({ deleteExtra: true })).ok).toBe(true);
    expect([await idsIn(archive), byField.warnings]).toEqual([range(9), []]);
  });
});

describe('onHistoryLost: resync', () => {
  it('is refused by the strategy, which has no writer', () => {
    expect(() => new ChangeStreamStrategy({ onHistoryLost: 'resync' as never })).toThrow(/is for a job file/);
  });

  it('fills a target that was emptied or has vanished, each time, in a run and under follow', async () => {
    const { job, copy, items, ids } = await copied(AUTOMATIC);
    const losses = [() => copy.deleteMany({ _id: { $gt: 0 } }), () => copy.deleteMany({}), () => copy.drop()];
    for (const lose of [losses[0], ...losses]) {
      await lose();
      await items.updateOne({ _id: 0 }, { $inc: { n: 1 } });
      expect((await job.run()).ok).toBe(true);
      expect([await ids(), await stateOf(job)]).toEqual([range(10), 'current']);
    }
    const { rows, failures } = following(job);
    await soon(() => rows).toHaveProperty('items');
    await copy.drop();
    await items.deleteOne({ _id: 9 });
    await soon(ids).toEqual(range(9));
    expect(failures()).toEqual({});
  });

  it('finds a loss behind a window that stale rows make the target refuse', async () => {
    const { job, copy, items, ids } = await copied(AUTOMATIC);
    await items.updateMany({}, [{ $set: { n: '$_id' } }]);
    await job.run();
    await copy.deleteMany({});
    await copy.createIndex({ n: 1 }, { unique: true });
    await copy.insertMany([
      { _id: 99, n: 50 },
      { _id: 4, n: 4 },
    ]);
    await items.updateOne({ _id: 0 }, { $set: { n: 50 } });
    expect([(await job.run()).streams, await ids()]).toMatchObject([[{ ok: true }], range(10)]);
  });

  it('writes a folder anew that has vanished', async () => {
    const path = await tempFolder();
    const { job } = await copied(AUTOMATIC, {}, { path, format: 'jsonl' });
    await rm(path, { recursive: true });
    expect((await job.run()).ok).toBe(true);
    expect(await idsIn(path)).toEqual(range(10));
  });

  it('touches nothing after the source was dropped or replaced', async () => {
    const { job, items, copy, ids } = await copied(AUTOMATIC);
    await items.drop();
    const message = expect.stringContaining('tidemark resync');
    expect((await job.run()).streams).toMatchObject([{ ok: false, error: { message } }]);
    await items.insertMany(documents(range(9)));
    expect((await job.run()).streams).toMatchObject([{ ok: false, error: { message } }]);
    expect(await copy.countDocuments()).toBe(10);
    await job.resync();
    expect([await ids(), (await job.run()).ok]).toEqual([range(9), true]);
  });

  it('remembers an edited query, which starts no resync and forbids one', async () => {
    const { jobWith, copy, ids, warnings } = await copied(AUTOMATIC);
    const edited = await jobWith({}, { where: { _id: { $lt: 9 } } });
    await edited.status();
    expect([(await edited.run()).ok, await ids()]).toEqual([true, range(10)]);
    expect(warnings).toEqual([expect.stringMatching(/where or pipeline.*tidemark resync/)]);
    await copy.drop();
    await copy.insertMany(documents([1, 2, 3, 9]));
    expect((await edited.run()).streams).toMatchObject(refused('queryChanged'));
    expect(await ids()).toEqual([1, 2, 3, 9]);
    await edited.resync();
    await copy.drop();
    expect([(await edited.run()).ok, await ids()]).toEqual([true, range(9)]);
  });

  it('names an interrupted resync as the cause of the next', async () => {
    const { job, copy, warnings } = await copied(AUTOMATIC);
    await copy.deleteOne({ _id: 3 });
    const stop = new AbortController();
    const onProgress = ({ phase }: { phase: string }) => phase === 'repair' && stop.abort();
    await expect(job.resync({ signal: stop.signal, onProgress })).rejects.toThrow(/abort/);
    await job.run();
    expect(warnings).toEqual([expect.stringContaining('an earlier resync did not end')]);
  });

  it('does not remove over half of the rows', async () => {
    const { job, copy, items, ids } = await copied(AUTOMATIC);
    await copy.deleteMany({});
    await copy.insertMany(documents([20, 21, 22]));
    await items.updateOne({ _id: 0 }, { $inc: { n: 1 } });
    for (let run = 0; run < 2; run++) expect((await job.run()).streams).toMatchObject(refused('mostRowsGone'));
    expect(await ids()).toEqual([0, 20, 21, 22]);
  });
});

describe('a scheduled repair', () => {
  type Copied = Awaited<ReturnType<typeof copied>>;
  const hazards: Record<string, (made: Copied) => Promise<Job>> = {
    'source was replaced': async ({ items, jobWith }) => {
      await items.drop();
      await items.insertMany(documents(range(9)));
      return jobWith({ strategy: { type: 'changeStream', onHistoryLost: 'snapshot' } });
    },
    'source was dropped': async ({ items, job, store }) => {
      await items.drop();
      await job.run();
      await items.insertMany(documents(range(9)));
      await store.reset('items');
      return job;
    },
    'where or pipeline was edited': ({ jobWith }) => jobWith({}, { where: { _id: { $lt: 9 } } }),
    'over half': async ({ copy, job }) => (await copy.insertMany(documents(range(21).slice(10))), job),
  };

  it.each(Object.keys(hazards))('deletes nothing: %s', async (hazard) => {
    const made = await copied(SCHEDULED);
    const job = await hazards[hazard](made);
    const before = await made.ids();
    following(job);
    await soon(() => made.warnings.join()).toMatch(new RegExp(`by itself, because (its )?${hazard}.*tidemark resync`));
    const problem = expect.stringContaining('only copy');
    expect([await made.ids(), (await job.status()).streams]).toMatchObject([before, [{ state: 'suspect', problem }]]);
  });

  it('mends a change stream, and keeps the archive of a mark on a field', async () => {
    for (const [keys, reader, expected] of [
      [SCHEDULED, {}, range(10)],
      [{ ...SCHEDULED, every: '1h' }, BY_FIELD, [...range(10), 99]],
    ] as const) {
      const { job, copy, ids } = await copied(keys, reader);
      await copy.insertOne({ _id: 99, n: 0 });
      await copy.deleteOne({ _id: 3 });
      following(job);
      await soon(ids).toEqual(expected);
      await soon(() => stateOf(job)).toBe('current');
    }
  });
});

describe('the verdict of verify', () => {
  it('makes a stream suspect, as a loss does, until one is clean', async () => {
    const { job, copy, items } = await copied();
    for (const spoil of [
      () => copy.deleteOne({ _id: 3 }).then(() => job.verify()),
      async () => (await copy.deleteMany({}), await items.updateOne({ _id: 0 }, { $inc: { n: 1 } })),
    ]) {
      await spoil();
      expect([(await job.run()).ok, await stateOf(job)]).toEqual([true, 'suspect']);
      expect([(await job.verify({ repair: true })).ok, await stateOf(job)]).toEqual([true, 'current']);
    }
  });

  it('is given to a user who may not write to the store', async () => {
    const [{ uri, sql }, source] = [await freshPostgres(), await withItems(documents(range(3)))];
    const file = { store: { connection: { uri }, table: 'marks' }, streams: [streamOf('items')] };
    const load = async () => (await jobFrom(file, { uri: source.uri })).job;
    await (await load()).run();
    await sql(`alter database ${new URL(uri).pathname.slice(1)} set default_transaction_read_only = on`);
    await source.db.collection<any>('copy_items').deleteOne({ _id: 1 });
    expect((await (await load()).verify()).streams).toMatchObject([{ state: 'different', missing: 1 }]);
  });

  it('is not ok while rows are pending for a stream that has failed or has no mark', async () => {
    const { job, items, store } = await copied();
    const verdict = async () => (await job.verify()).streams[0];
    await items.insertOne({ _id: 10, n: 0 });
    expect(await verdict()).toMatchObject({ ok: true, pending: 1 });
    await items.insertOne({ _id: 11, n: 'a text' });
    await job.run();
    await items.deleteOne({ _id: 11 });
    expect(await verdict()).toMatchObject({ ok: false, problem: expect.stringContaining('has failed') });
    await store.reset('items');
    expect(await verdict()).toMatchObject({ ok: false, problem: expect.stringContaining('has no mark') });
  });
});
