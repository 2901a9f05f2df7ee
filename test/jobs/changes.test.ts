import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { ConfigError, FileHWMStore, type FollowProgress, type FollowResult, type Job } from 'tidemark';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { EventStream } from '../../src/changes/events.js';
import { errorOf, exactContents, range, withItems } from '../support/reading.js';
import { jobFrom } from './job-files.js';

const stream = (name: string, { reader = {}, options, strategy }: Record<string, object> = {}) => ({
  reader: { source: 'items', dfSchema: '_id INT, n INT', hwm: { name }, ...reader },
  writer: { target: name, options },
  strategy: strategy && { type: 'changeStream', ...strategy },
});

async function shop(...streams: object[]) {
  const database = await withItems(range(5).map((_id) => ({ _id, n: 0 })));
  const logger = { warn: (message: string) => void database.warnings.push(message) };
  const { job, folder } = await jobFrom({ store: { path: 'state' }, streams }, { uri: database.uri, logger });
  const change = async () => {
    await database.items.deleteOne({ _id: 0 });
    await database.items.updateOne({ _id: 1 }, { $set: { n: 1 } });
  };
  return { ...database, job, folder, change, store: new FileHWMStore({ path: join(folder, 'state') }) };
}

function follow(job: Job, onProgress?: (progress: FollowProgress, stop: () => void) => unknown) {
  const stopper = new AbortController();
  const [latest, results] = [{} as Record<string, FollowProgress>, [] as FollowResult[]];
  const stop = () => stopper.abort();
  const ended = job.follow({
    signal: stopper.signal,
    onProgress: (progress) => {
      latest[progress.stream] = progress;
      return onProgress?.(progress, stop);
    },
    onResult: (result) => results.push(result),
  });
  onTestFinished(() => (stop(), ended.then(() => {}).catch(() => {})));
  return { latest, results, ended, stop: () => (stop(), ended) };
}

const soon = <Value>(look: () => Value) => expect.poll(look, { timeout: 20_000 });

describe('a change stream in a job', () => {
  it('shares a reading of the oplog with the others of a run, and keeps its own windows and faults', async () => {
    const of = (source: string, strategy?: object) =>
      stream(`${source}_copy`, { reader: { source }, strategy: strategy! });
    const sources = ['quiet', 'busy', 'dropped', 'items'];
    const chained = stream('chained', { reader: { source: 'items_copy' } });
    const { job, db, change } = await shop(
      of('quiet'),
      of('busy', { maxChanges: 2 }),
      of('dropped'),
      of('items'),
      chained,
    );
    for (const name of sources.slice(0, 3)) await db.createCollection(name);
    await job.run();
    await db.collection<any>('busy').insertMany(range(5).map((_id) => ({ _id, n: 0 })));
    await db.collection('noise').insertMany(range(20).map((n) => ({ n })));
    const { operationTime: afterNoise } = await db.command({ ping: 1 });
    await db.dropCollection('dropped');
    await change();
    const open = vi.spyOn(EventStream, 'open');
    onTestFinished(() => open.mockRestore());
    const { streams } = await job.run();
    expect(streams).toMatchObject([
      { rows: 0 },
      { windows: [{ rows: 2 }, { rows: 2 }, { rows: 1 }] },
      { error: { reason: 'historyLost' } },
      { rows: 1, deleted: 1 },
      { rows: 1, deleted: 1 },
    ]);
    expect(await exactContents(db, 'chained')).toEqual(await exactContents(db, 'items'));
    const fromMarks = open.mock.calls.filter(([, { from, isProbe }]) => !isProbe && from.time.lessThan(afterNoise));
    expect(fromMarks.filter(([{ collection }]) => collection === 'quiet')).toMatchObject([
      [{}, { isOfDatabase: true }],
    ]);
    expect(fromMarks.filter(([{ collection }]) => ['items', 'items_copy'].includes(collection))).toEqual([]);
  });

  it('is what an hwm without expression means, and takes its options', async () => {
    const { job, db, change } = await shop(
      stream('copy'),
      stream('marked', { options: { on_delete: 'mark' }, strategy: { max_changes: 2, leaseMs: 500, intervalMs: 0 } }),
      stream('late', { strategy: { start: 'Now', onHistoryLost: 'snapshot' } }),
    );
    expect((await job.run()).streams).toMatchObject([
      { rows: 5, deleted: 0 },
      { rows: 5, windows: { length: 3 } },
      { rows: 0 },
    ]);
    await change();
    expect((await job.run()).streams).toMatchObject([1, 1, 0].map((deleted) => ({ rows: 1, deleted })));
    expect(await exactContents(db, 'copy')).toEqual(await exactContents(db, 'items'));
    expect(await db.collection('marked').distinct('_id', { _deletedAt: { $type: 'date' } })).toEqual([0]);
  });

  const JOB = `connection: { uri: "mongodb://127.0.0.1:1/shop" }
streams:
  - reader:
      source: items
      dfSchema: _id INT, n INT
      hwm:
        name: items
        description: all
    strategy:
      type: changeStream
      start: now
    writer:
      target: copy
      options:
        ordered: true
        onDelete: mark
`;

  it.each([
    ['type: changeStream', 'type: incremental', 'needs a reader with hwm and its expression'],
    ['start: now', 'start: 2024-01-01', 'start must be'],
    ['start: now', 'step: 5', '"step" is not an option'],
    ['start: now', 'leaseMs: 1', 'leaseMs must be'],
    ['description: all', 'grace: 5', 'expression is missing'],
    ['onDelete: mark', 'onDelete: soft', 'Choose from: delete, mark, ignore'],
    ['onDelete: mark', 'ifExists: overwrite', 'cannot follow a change stream'],
    ['onDelete: mark', 'idFieldList: n', 'cannot follow a change stream'],
  ])('gives the line at which %j became %j', async (from, to, cause) => {
    const error = await errorOf(jobFrom(JOB.replace(from, to)));
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toMatch(
      new RegExp(`job.yml:${JOB.slice(0, JOB.indexOf(from)).split('\n').length}: .*${cause}`),
    );
  });

  it.each([{ target: 'copy' }, { path: 'lake', format: 'jsonl' }])(
    "is refused if it would delete another's rows from %j",
    async (writer) => {
      const load = (reader: object, own: object = writer) =>
        jobFrom(
          {
            streams: [
              { ...stream('all'), writer: own },
              { ...stream('some', { reader }), writer: own },
            ],
          },
          { uri: 'mongodb://127.0.0.1:1/shop' },
        );
      const error = await errorOf(load({ where: { n: 1 } }));
      expect([error, error.message]).toEqual([
        expect.any(ConfigError),
        expect.stringMatching(/"all" and "some" both follow items.*\$or/),
      ]);
      await load({});
      await load({ where: { n: 1 }, source: 'others' });
      await load({ where: { n: 1 } }, { target: 'copy', options: { onDelete: 'ignore' } });
    },
  );

  it('tells a mark on a field that it sees no deletes', async () => {
    const onField = JOB.replace('description: all', 'expression: n');
    expect((await errorOf(jobFrom(onField))).message).toContain('without its expression');
    const warnings: string[] = [];
    const logger = { warn: (message: string) => void warnings.push(message) };
    await jobFrom(onField.replace('changeStream', 'incremental').replace('now', '1'), { logger });
    expect(warnings).toEqual([expect.stringContaining('job.yml:16: onDelete does nothing')]);
  });
});

describe('a dry run', () => {
  it('says where each change stream stands, and changes nothing', async () => {
    const { job, db, folder, change, store } = await shop(
      stream('copy', { strategy: { maxChanges: 2 } }),
      stream('late', { strategy: { start: 'now' } }),
      stream('none', { reader: { source: 'none' } }),
      stream('viewed', { reader: { source: 'view' } }),
    );
    await db.createCollection('view', { viewOn: 'items', pipeline: [] });
    const plans = async () => (await job.run({ dryRun: true })).streams;
    expect(await plans()).toMatchObject([
      { changes: { next: 'beginCopy', mark: undefined }, target: { exists: false } },
      { changes: { next: 'startNow' } },
      { changes: { next: 'waitForSource' } },
      { ok: false, error: { message: expect.stringContaining('it is a view') } },
    ]);
    expect([await readdir(folder), await db.listCollections({ name: 'copy' }).toArray()]).toEqual([['job.yml'], []]);

    await follow(job, ({ stream, rows }, stop) => stream === 'copy' && rows > 0 && stop()).ended;
    expect((await plans())[0]).toMatchObject({ changes: { next: 'resumeCopy', copied: 2 } });

    await job.run();
    await change();
    const marks = await store.list();
    expect((await plans())[0]).toMatchObject({ changes: { next: 'takeChanges', changed: 2, mark: marks[0].value } });
    expect([await store.list(), await db.collection('copy').countDocuments()]).toEqual([marks, 5]);
  });

  it('gives the error of a run for a target that has vanished', async () => {
    const { job, db, folder } = await shop(stream('copy'), {
      ...stream('files'),
      writer: { path: 'lake', format: 'jsonl' },
    });
    await job.run();
    await db.dropCollection('copy');
    for (const file of await readdir(join(folder, 'lake')))
      if (file.endsWith('.jsonl')) await rm(join(folder, 'lake', file));
    const errorsOf = async (dryRun: boolean) =>
      (await job.run({ dryRun })).streams.map((result) => !result.ok && String(result.error));
    const foretold = await errorsOf(true);
    expect(foretold).toEqual(Array(2).fill(expect.stringMatching(/^HWMError: .* has vanished.*tidemark resync/)));
    expect(await errorsOf(false)).toEqual(foretold);
  });

  it('gives the warning of a run for a target that has rows already', async () => {
    const { job, db, warnings } = await shop(stream('copy'));
    await db.collection('copy').insertOne({});
    expect((await job.run({ dryRun: true })).ok).toBe(true);
    expect(warnings).toEqual([expect.stringContaining('copy has rows already')]);
  });
});

describe('job.follow', () => {
  it('follows side by side, runs other streams once, and reports a failure at once', async () => {
    const { job, db, change, store } = await shop(
      stream('broken', { reader: { dfSchema: '_id INT, n BOOLEAN' } }),
      stream('once', { reader: { hwm: undefined } }),
      stream('first'),
      stream('second'),
    );
    const { latest, results, stop } = follow(job);
    await soon(() => [results.length, latest.first?.rows, latest.second?.rows]).toEqual([2, 5, 5]);
    await expect(job.run()).rejects.toThrow('running already');
    expect((await job.run({ dryRun: true })).ok).toBe(true);
    await change();
    await soon(() => latest).toMatchObject({ first: { rows: 6, deleted: 1 }, second: { rows: 6, deleted: 1 } });
    expect(await stop()).toMatchObject({
      ok: false,
      streams: [
        { name: 'broken', error: { code: 'SCHEMA_MISMATCH' } },
        { name: 'items', course: 'ranOnce', rows: 5 },
        { name: 'first', course: 'followed', rows: 6, deleted: 1 },
        { name: 'second', course: 'followed', rows: 6, deleted: 1 },
      ],
    });
    expect(await exactContents(db, 'second')).toEqual(await exactContents(db, 'items'));
    expect(await Promise.all(['broken', 'first'].map((name) => store.getLease(name)))).toEqual([undefined, undefined]);
  });

  it('finishes the window in hand at the signal', async () => {
    const { job } = await shop(stream('copy', { reader: { options: { batchSize: 1 } } }));
    expect((await follow(job, (_, stop) => stop()).ended).streams).toMatchObject([{ rows: 5 }]);
    expect((await job.run()).streams).toMatchObject([{ rows: 0 }]);
  });

  it('interrupts a stream that runs once, and leaves its mark', async () => {
    const onField = (name: string) =>
      stream(name, { reader: { hwm: { name, expression: '_id' }, options: { batchSize: 1 } } });
    const { job, store } = await shop(onField('first'), onField('second'));
    expect(await follow(job, (_, stop) => stop()).ended).toMatchObject({
      ok: true,
      streams: [{ course: 'interrupted' }, { course: 'interrupted' }],
    });
    expect(await store.list()).toEqual([]);
    expect((await job.follow()).streams).toMatchObject(Array(2).fill({ course: 'ranOnce', rows: 5 }));
  });

  it("ends all streams at an error in the caller's callback", async () => {
    const { job, store } = await shop(stream('first'), stream('second'));
    const fault = new Error('mine');
    await expect(follow(job, ({ stream }) => stream === 'first' && Promise.reject(fault)).ended).rejects.toBe(fault);
    expect(await store.getLease('second')).toBeUndefined();
  });
});
