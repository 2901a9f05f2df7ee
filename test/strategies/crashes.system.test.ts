import { readdir } from 'node:fs/promises';
import { extname } from 'node:path';
import { describe, expect, test } from 'vitest';
import type { CopyJob, Stop } from '../processes/copy-job.js';
import { copyItems, MARK, START, storeOf } from '../processes/copy.js';
import { startProgram } from '../support/processes.js';
import { exactContents, range, withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

type StoreKind = 'file' | 'Mongo';

const ROWS_PER_WINDOW = 60;

const minute = (n: number) => new Date(START.getTime() + n * 60_000);
const item = (_id: number, at = minute(_id)) => ({ _id, at, text: `item ${_id}` });
const itemsOfWindow = (index: number) => range(ROWS_PER_WINDOW, index * ROWS_PER_WINDOW + 1).map((id) => item(id));

async function copyJob(kind: StoreKind, windows: number) {
  const { uri, db, mongo, items } = await withItems(range(windows).flatMap(itemsOfWindow));
  await items.createIndex({ at: 1 });
  const folder = kind === 'file' ? await tempFolder() : undefined;
  const store = storeOf(mongo, folder);
  return {
    items,
    store,
    run: () => copyItems(mongo, store),
    start: (...stops: Stop[]) => startProgram('copy-job', { uri, folder, stops } satisfies CopyJob),
    /** The extensions of all that lies in the store's folder, apart from the state file. */
    litter: async () =>
      (folder ? await readdir(folder) : [])
        .map((name) => extname(name))
        .filter((extension) => extension !== '.yml')
        .sort(),
    async expectCompleteCopy() {
      expect(await exactContents(db, 'copy')).toEqual(await exactContents(db, 'items'));
    },
  };
}

describe('a copy job killed with SIGKILL', () => {
  const WINDOWS = 4;

  interface Crash {
    readonly stop: Stop;
    /** How many windows the mark has passed by then. */
    readonly saved: number;
    readonly litter?: string[];
  }

  async function killAndResume(kind: StoreKind, { stop, saved, litter = [] }: Crash): Promise<void> {
    const label = stop.join(' #');
    const job = await copyJob(kind, WINDOWS);
    const victim = job.start(stop);
    expect(await victim.next(), label).toEqual({ at: stop[0] });
    await victim.kill();
    expect(await victim.ended, label).toBe('SIGKILL');
    expect(await job.litter(), label).toEqual(litter);
    const mark = saved === 0 ? undefined : minute(saved * ROWS_PER_WINDOW);
    expect((await job.store.get(MARK))?.value, label).toEqual(mark);

    // While the job is down, one document ties with the mark, which only the saved edge can tell, and one is new.
    const end = minute(WINDOWS * ROWS_PER_WINDOW + 1);
    await job.items.insertMany([item(1001, mark ?? START), item(1002, end)]);

    expect(await job.run(), label).toBe((WINDOWS - saved) * ROWS_PER_WINDOW + 2);
    await job.expectCompleteCopy();
    expect((await job.store.get(MARK))?.value, label).toEqual(end);
    expect(await job.litter(), label).toEqual([]);
    expect(await job.run(), label).toBe(0);
  }

  test.each<Crash & { kind: StoreKind }>([
    { kind: 'file', stop: ['window begun', 1], saved: 0 },
    { kind: 'file', stop: ['rows written', 1], saved: 0 },
    { kind: 'file', stop: ['window written', 1], saved: 0 },
    { kind: 'file', stop: ['window begun', 2], saved: 1 },
    { kind: 'file', stop: ['more rows read', 3], saved: 1 },
    { kind: 'file', stop: ['rows about to be written', 3], saved: 2 },
    { kind: 'file', stop: ['window written', 4], saved: 3 },
    { kind: 'Mongo', stop: ['mark about to be written', 1], saved: 0 },
    { kind: 'Mongo', stop: ['mark written', 1], saved: 1 },
    { kind: 'Mongo', stop: ['rows written', 2], saved: 1 },
    { kind: 'Mongo', stop: ['mark about to be written', 3], saved: 2 },
    { kind: 'Mongo', stop: ['mark written', 3], saved: 3 },
    { kind: 'Mongo', stop: ['mark written', 4], saved: 4 },
  ])('resumes from the $kind store after $stop', ({ kind, ...crash }) => killAndResume(kind, crash));

  // Each of these leaves a lock that takes five seconds to go stale, so they wait together.
  test('resumes from the file store after each step of saving the mark', async () => {
    const crashes: Crash[] = [
      { stop: ['lock held', 1], saved: 0, litter: ['.lock'] },
      { stop: ['draft written', 1], saved: 0, litter: ['.lock', '.tmp'] },
      { stop: ['draft renamed', 1], saved: 1, litter: ['.lock'] },
      { stop: ['lock held', 2], saved: 1, litter: ['.lock'] },
      { stop: ['draft empty', 2], saved: 1, litter: ['.lock', '.tmp'] },
      { stop: ['draft written', 3], saved: 2, litter: ['.lock', '.tmp'] },
      { stop: ['draft renamed', 4], saved: 4, litter: ['.lock'] },
    ];
    const outcomes = await Promise.allSettled(crashes.map((crash) => killAndResume('file', crash)));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  });
});

describe.each([
  { mark: 'a new mark', earlierRuns: 0 },
  { mark: 'a stored mark', earlierRuns: 1 },
])('two processes racing on $mark', ({ earlierRuns }) => {
  const SUCCESS = { rows: ROWS_PER_WINDOW };
  const CONFLICT = { error: 'HWMConflictError', message: expect.stringContaining('changed meanwhile') };

  async function jobWithOneWindowLeft(kind: StoreKind) {
    const job = await copyJob(kind, earlierRuns);
    if (earlierRuns > 0) await job.run();
    await job.items.insertMany(itemsOfWindow(earlierRuns));
    return job;
  }

  async function expectOneSave(job: Awaited<ReturnType<typeof copyJob>>): Promise<void> {
    const revision = earlierRuns + 1;
    expect(await job.store.get(MARK)).toMatchObject({ revision, value: minute(revision * ROWS_PER_WINDOW) });
    expect(await job.store.history(MARK)).toHaveLength(revision);
    expect(await job.litter()).toEqual([]);
    await job.expectCompleteCopy();
  }

  test('give one success and one conflict on the file store', async () => {
    const job = await jobWithOneWindowLeft('file');
    const first = job.start(['window written', 1], ['draft written', 1]);
    const second = job.start(['window written', 1], ['lock refused', 1]);
    for (const racer of [first, second]) expect(await racer.next()).toEqual({ at: 'window written' });

    // The second comes to save when the first has compared revisions and not yet replaced the file.
    first.resume();
    expect(await first.next()).toEqual({ at: 'draft written' });
    second.resume();
    expect(await second.next()).toEqual({ at: 'lock refused' });
    first.resume();
    second.resume();

    expect([await first.next(), await second.next()]).toEqual([SUCCESS, CONFLICT]);
    await expectOneSave(job);
  });

  test('give one success and one conflict on the Mongo store', async () => {
    const job = await jobWithOneWindowLeft('Mongo');
    const racers = range(2).map(() => job.start(['mark about to be written', 1]));

    // Both have compared revisions by now, so only the server can decide.
    for (const racer of racers) expect(await racer.next()).toEqual({ at: 'mark about to be written' });
    for (const racer of racers) racer.resume();

    const outcomes = await Promise.all(racers.map((racer) => racer.next()));
    expect(outcomes).toEqual(expect.arrayContaining([SUCCESS, CONFLICT]));
    await expectOneSave(job);
  });
});
