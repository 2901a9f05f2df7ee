import { DBWriter, SchemaMismatchError, SnapshotStrategy, StrategyError, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { incrementalJob, secondsAgo, valued } from '../support/jobs.js';
import { monitored, rowsOf } from '../support/reading.js';

describe('the window', () => {
  it('runs from the mark to the highest value, and an empty one is an empty frame', async () => {
    const { reader, block, add, store, warnings } = await incrementalJob(t.integer(), valued(1, 2));
    const run = () =>
      block(async () => {
        const frame = await reader.run();
        return { window: frame.window, values: (await frame.toArray()).map(({ v }) => v) };
      });
    expect(await run()).toEqual({ window: { upper: { value: 2, inclusive: true } }, values: [1, 2] });
    await add(2, 5);
    expect(await run()).toEqual({
      window: { lower: { value: 2, inclusive: false }, upper: { value: 5, inclusive: true } },
      values: [5],
    });
    expect(await run()).toEqual({
      window: { lower: { value: 5, inclusive: false }, upper: { value: 5, inclusive: true } },
      values: [],
    });
    expect(await store.get('mark')).toMatchObject({
      kind: 'field',
      source: 'items',
      expression: 'v',
      type: 'number',
      value: 5,
      revision: 2,
    });
    expect(warnings).toEqual([]);
  });

  it('is fixed before reading', async () => {
    const { reader, block, add, run, mark } = await incrementalJob(t.integer(), valued(1));
    const rows = await block(async () => {
      const frame = await reader.run();
      await add(1, 2);
      return frame.toArray();
    });
    expect([rows.length, await mark(), await run()]).toEqual([1, 1, [1]]);
  });

  it('obeys where, even one on the same field', async () => {
    const { run, mark } = await incrementalJob(t.integer(), valued(1, 2, 3), {}, { where: { v: { $lte: 2 } } });
    expect([await run(), await mark(), await run()]).toEqual([[0, 1], 2, []]);
  });

  it('includes start on the first run, and ignores it later', async () => {
    const { run, add } = await incrementalJob(t.timestamp(), valued(secondsAgo(30), secondsAgo(10)));
    const start = secondsAgo(20);
    await add(2, start);
    expect(await run({ start })).toEqual([1, 2]);
    await add(3, secondsAgo(5));
    expect(await run({ start: secondsAgo(1) })).toEqual([3]);
  });

  it('saves no mark for an empty collection', async () => {
    const { run, mark } = await incrementalJob(t.timestamp());
    expect([await run(), await mark()]).toEqual([[], undefined]);
  });

  it('never moves back, and warns when the source has', async () => {
    const { run, items, mark, warnings } = await incrementalJob(t.integer(), valued(1, 9));
    await run();
    await items.deleteOne({ v: 9 });
    expect([await run(), await mark()]).toEqual([[], 9]);
    expect(warnings).toEqual([expect.stringContaining('the highest value, 1, lies below the mark')]);
  });

  it('gives the createIndex call where there is no index', async () => {
    const { run, items, warnings } = await incrementalJob(t.integer(), valued(1));
    await items.dropIndexes();
    expect(await run()).toEqual([0]);
    expect(warnings).toEqual([expect.stringContaining('db.getCollection("items").createIndex({ "v": 1 })')]);
  });

  it('is what hasData asks about', async () => {
    const { reader, block, run, mark, warnings } = await incrementalJob(t.integer(), valued(1));
    expect([await block(() => reader.hasData()), await mark()]).toEqual([true, undefined]);
    await run();
    await expect(block(() => reader.raiseIfNoData())).rejects.toThrow('no documents with v after 1');
    expect(warnings).toEqual([]);
  });
});

describe('the commit', () => {
  const stays = async (work: (job: Awaited<ReturnType<typeof incrementalJob>>) => Promise<unknown>, reason: string) => {
    const job = await incrementalJob(t.integer(), valued(1, 2, 3), {}, { options: { batchSize: 1 } });
    await job.block(() => work(job));
    expect(await job.mark()).toBeUndefined();
    expect(job.warnings).toEqual([expect.stringContaining(reason)]);
    expect(await job.run()).toEqual([0, 1, 2]);
  };

  it('leaves the mark when the block throws', async () => {
    const { reader, block, mark } = await incrementalJob(t.integer(), valued(1));
    await expect(block(() => rowsOf(reader).then(() => Promise.reject(new Error('mine'))))).rejects.toThrow('mine');
    expect(await mark()).toBeUndefined();
  });

  it('leaves the mark when a document does not fit', async () => {
    const { run, add, mark } = await incrementalJob(t.integer(), valued(1));
    await run();
    await add(1, 2.5);
    await expect(run()).rejects.toThrow(SchemaMismatchError);
    expect(await mark()).toBe(1);
  });

  it('leaves the mark after a break, even at the last row', () =>
    stays(async ({ reader }) => {
      for await (const row of (await reader.run()).rows()) if (row.v === 3) break;
    }, 'not read to the end'));

  it('leaves the mark when the frame is not read', () => stays(({ reader }) => reader.run(), 'not read to the end'));

  it('leaves the mark when a failed write was caught', () =>
    stays(async ({ reader, mongo }) => {
      const writer = new DBWriter({ connection: mongo, target: 'items', options: { operationType: 'insert' } });
      await writer.run(await reader.run()).catch(() => {});
    }, 'a write to items failed'));

  it('leaves the mark when a write was not awaited', async () => {
    let writing;
    await stays(async ({ reader, mongo }) => {
      const frame = await reader.run();
      await frame.toArray();
      writing = new DBWriter({ connection: mongo, target: 'copy' }).run(frame);
    }, 'a write to copy was still running');
    await writing;
  });

  it('reads and writes with majority concern', async () => {
    const job = await incrementalJob(t.integer(), valued(1));
    const { mongo, sent } = monitored(job);
    const reader = job.makeReader({ v: t.integer() }, { connection: mongo, hwm: { name: 'mark', expression: 'v' } });
    await job.block(async () => new DBWriter({ connection: mongo, target: 'copy' }).run(await reader.run()));
    expect(new Set(sent('find').map(({ readConcern }) => readConcern.level))).toEqual(new Set(['majority']));
    expect(sent('insert').map(({ writeConcern }) => writeConcern)).toEqual([{ w: 'majority' }]);
  });
});

describe('readers and blocks that do not go together', () => {
  it('refuses a mark outside an incremental block', async () => {
    const { reader } = await incrementalJob(t.integer());
    await expect(reader.run()).rejects.toThrow(/outside any strategy.*IncrementalStrategy/);
    await expect(new SnapshotStrategy().run(() => reader.run())).rejects.toThrow(StrategyError);
  });

  it('refuses an incremental block whose readers have no mark', async () => {
    const { makeReader, block } = await incrementalJob(t.integer(), valued(1));
    const plain = makeReader({ v: t.integer() });
    expect(await new SnapshotStrategy().run(() => rowsOf(plain))).toEqual([{ v: 1 }]);
    await expect(block(() => rowsOf(plain))).rejects.toThrow('Add hwm');
  });

  it('refuses two readers with one mark name', async () => {
    const { reader, makeReader, block } = await incrementalJob(t.integer());
    const twin = makeReader({ v: t.integer() }, { hwm: { name: 'mark', expression: 'v' } });
    await expect(block(() => Promise.all([reader.run(), twin.run()]))).rejects.toThrow('Two readers');
  });

  it('refuses a frame that is first read after its block', async () => {
    const { reader, block } = await incrementalJob(t.integer(), valued(1));
    const frame = await block(() => reader.run());
    await expect(frame.toArray()).rejects.toThrow(StrategyError);
  });
});
