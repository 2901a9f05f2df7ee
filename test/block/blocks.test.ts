import {
  BatchStrategy,
  DBWriter,
  HWMConflictError,
  IncrementalStrategy,
  MemoryHWMStore,
  SnapshotStrategy,
  Strategy,
  StrategyError,
  t,
  type WindowContext,
} from 'tidemark';
import { describe, expect, it } from 'vitest';
import { idsOf, incrementalJob, valued } from '../support/jobs.js';
import { rowsOf } from '../support/reading.js';

async function twoReaders() {
  const job = await incrementalJob(t.integer(), valued(1, 2));
  const other = job.makeReader({ _id: t.integer() }, { hwm: { name: 'other', expression: '_id' } });
  return { ...job, other, saved: async (store = job.store) => (await store.list()).map(({ name }) => name) };
}

describe('blocks', () => {
  it('save the mark of each reader whose frame was read', async () => {
    const { reader, other, block, saved } = await twoReaders();
    await block(() => Promise.all([rowsOf(reader), other.run()]));
    expect(await saved()).toEqual(['mark']);
    await block(() => Promise.all([rowsOf(reader), rowsOf(other)]));
    expect(await saved()).toEqual(['mark', 'other']);
  });

  it('nest, and the innermost counts', async () => {
    const { reader, other, makeReader, block, saved } = await twoReaders();
    const store = new MemoryHWMStore();
    await block(async () => {
      await new IncrementalStrategy({ store }).run(() => rowsOf(other));
      expect(await new SnapshotStrategy().run(() => rowsOf(makeReader({})))).toHaveLength(2);
      await rowsOf(reader);
    });
    expect([await saved(), await saved(store)]).toEqual([['mark'], ['other']]);
  });

  it('see a write that failed in an inner block', async () => {
    const { reader, mongo, block, saved } = await twoReaders();
    const clashing = new DBWriter({ connection: mongo, target: 'items', options: { operationType: 'insert' } });
    await block(async () => {
      const frame = await reader.run();
      await new SnapshotStrategy().run(() => clashing.run(frame)).catch(() => {});
    });
    expect(await saved()).toEqual([]);
  });

  it('run side by side without seeing each other', async () => {
    const { reader, other, block, saved } = await twoReaders();
    const failing = block(() => rowsOf(other).then(() => Promise.reject(new Error('mine'))));
    const outcomes = await Promise.allSettled([failing, block(() => failing.catch(() => rowsOf(reader)))]);
    expect([outcomes.map(({ status }) => status), await saved()]).toEqual([['rejected', 'fulfilled'], ['mark']]);
  });

  it('conflict when the mark was saved meanwhile', async () => {
    const { reader, block, run, add, mark } = await twoReaders();
    const overtaken = block(async () => {
      await rowsOf(reader);
      await add(2, 3);
      await run();
    });
    await expect(overtaken).rejects.toThrow(HWMConflictError);
    expect(await mark()).toBe(3);
  });
});

describe("a user's strategy", () => {
  class AtMostTwo extends Strategy {
    protected async nextWindow({ from, end, lowest }: WindowContext) {
      return { lower: from, upper: { value: (await lowest(1)) ?? end, inclusive: true } };
    }
  }

  class Doubling extends BatchStrategy {
    protected nextWindow({ from }: WindowContext) {
      return { lower: from, upper: { value: 2 * Number(from?.value ?? 1), inclusive: true } };
    }
  }

  it('gets the mark and the edge', async () => {
    const { reader, store, add } = await incrementalJob(t.integer(), valued(1, 2, 3));
    const run = async () => idsOf(await new AtMostTwo({ store }).run(() => rowsOf(reader)));
    expect(await run()).toEqual([0, 1]);
    await add(3, 2);
    expect([await run(), await run()]).toEqual([[2, 3], []]);
  });

  it('cannot move the mark past the highest value', async () => {
    const { reader, store, mark } = await incrementalJob(t.integer(), valued(1, 3, 5));
    expect((await new Doubling({ store }).run(() => rowsOf(reader))).map(idsOf)).toEqual([[0], [1], [2]]);
    expect(await mark()).toBe(5);
  });

  it('is stopped when it makes no progress', async () => {
    const { reader } = await incrementalJob(t.integer(), valued(0, 5));
    await expect(new Doubling({ start: 0 }).run(() => rowsOf(reader))).rejects.toThrow(StrategyError);
  });
});
