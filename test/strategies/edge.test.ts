import { ObjectId } from 'mongodb';
import { t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { incrementalJob, secondsAgo, valued } from '../support/jobs.js';
import { range } from '../support/reading.js';

describe('the edge', () => {
  it('delivers a late tie once', async () => {
    const { run, add } = await incrementalJob(t.integer(), valued(1, 2, 2));
    await run();
    await add(3, 2);
    expect([await run(), await run()]).toEqual([[3], []]);
  });

  it('delivers a late row, and a known row that changed, once', async () => {
    const { run, add } = await incrementalJob(t.timestamp(), valued(secondsAgo(20), secondsAgo(15), secondsAgo(1)));
    await run();
    await add(3, secondsAgo(30));
    await add(0, secondsAgo(10));
    await add(4, secondsAgo(0));
    expect([await run(), await run()]).toEqual([[0, 3, 4], []]);
  });

  it('reaches as far back as grace says', async () => {
    const { run, add } = await incrementalJob(t.integer(), valued(100), { grace: 10 });
    await run();
    await add(1, 90);
    await add(2, 89);
    expect([await run(), await run()]).toEqual([[1], []]);
  });

  it('lets a time in the future hide nothing', async () => {
    const past = secondsAgo(3600);
    const { run, add, mark } = await incrementalJob(t.timestamp(), valued(past, new Date('9999-12-31')));
    expect([await run(), await mark()]).toEqual([[0, 1], past]);
    await add(2, secondsAgo(1));
    expect([await run(), await run()]).toEqual([[2], []]);
  });

  it('saves the clock when every time is ahead of it', async () => {
    const { run, add, mark } = await incrementalJob(t.timestamp(), valued(new Date('9999-12-31')));
    const before = Date.now();
    await run();
    expect(Number(await mark())).toSatisfy((time: number) => time >= before && time <= Date.now());
    await add(1, secondsAgo(0));
    expect([await run(), await run()]).toEqual([[1], []]);
  });

  it('waits for a slow transaction', async () => {
    const { run, add, client, items } = await incrementalJob(t.timestamp());
    const session = client.startSession();
    session.startTransaction();
    await items.insertOne({ _id: 0, v: secondsAgo(0) }, { session });
    for (const _id of [1, 2]) {
      await add(_id, secondsAgo(-0.001));
      expect(await run()).toEqual([_id]);
    }
    await session.commitTransaction();
    await session.endSession();
    expect([await run(), await run()]).toEqual([[0], []]);
  });

  it('catches ObjectIds that were made out of order', async () => {
    const idAt = (age: number, host: string) =>
      new ObjectId(
        ObjectId.createFromTime(Math.floor(now / 1000) - age)
          .toHexString()
          .slice(0, 8)
          .padEnd(24, host),
      );
    const now = Date.now();
    const { run, add } = await incrementalJob(t.objectId(), valued(idAt(0, 'e')));
    await run();
    await add(1, idAt(0, '1'));
    await add(2, idAt(20, 'f'));
    expect([await run(), await run()]).toEqual([[1, 2], []]);
  });

  it('reads again from an offset, known or not', async () => {
    const { run, add, mark } = await incrementalJob(t.integer(), valued(80, 90, 95, 100));
    await run();
    await add(4, 91);
    expect([await run({ offset: 10 }), await mark(), await run()]).toEqual([[2, 3, 4], 100, []]);
  });

  it('tells apart rows of a view that share an _id', async () => {
    const { run, db, items } = await incrementalJob(t.integer(), [{ _id: 0, all: [5] }], {}, { source: 'view' });
    await db.createCollection('view', { viewOn: 'items', pipeline: [{ $project: { v: '$all' } }, { $unwind: '$v' }] });
    await run();
    await items.updateOne({}, { $set: { all: [5, 6] } });
    expect([await run(), await run()]).toEqual([[0], []]);
  });

  it('keeps digests of a large edge, and delivers again only the slice that changed', async () => {
    const base = secondsAgo(3600).getTime();
    const documents = valued(...range(12_000).map((i) => new Date(base + i)), new Date('9999-01-01'));
    const { run, add, store } = await incrementalJob(t.timestamp(), documents, { grace: { hours: 2 } });
    expect([(await run()).length, await run()]).toEqual([12_001, []]);
    expect((await store.get('mark'))!.edge!.known.length).toBeLessThan(10_000);
    await add(20_000, secondsAgo(1));
    expect(await run()).toEqual([20_000]);
    await add(20_001, new Date(base + 6000));
    const again = await run();
    expect(again).toContain(20_001);
    expect(again.length).toBeLessThan(1000);
    expect(await run()).toEqual([]);
  });

  it('keeps digests when large ids would make the edge outgrow 1 MiB', async () => {
    const documents = range(1500).map((i) => ({ _id: String(i).padEnd(900, '.'), v: 7 }));
    const { run, store } = await incrementalJob(t.integer(), documents, {}, { dfSchema: t.struct({ v: t.integer() }) });
    expect([(await run()).length, await run()]).toEqual([1500, []]);
    expect((await store.get('mark'))!.edge!.known.length).toBeLessThan(1000);
  });

  it.each([
    ['a date', t.timestamp(), (i: number) => new Date(i * 1000)],
    ['a number', t.integer(), (i: number) => i],
    ['an ObjectId', t.objectId(), (i: number) => ObjectId.createFromTime(i)],
    ['a string', t.string(), (i: number) => `k${i}`],
  ])('examines a handful of keys of %s when nothing is new', async (_, type, valueOf) => {
    for (const where of [{}, { paid: { $ne: false } }]) {
      const { run, db } = await incrementalJob(type, valued(...range(5000).map<unknown>(valueOf)), {}, { where });
      await run();
      await db.command({ profile: 2 });
      expect(await run()).toEqual([]);
      const operations = await db
        .collection('system.profile')
        .find({ ns: /items$/ })
        .toArray();
      const examined = operations.reduce(
        (sum, { keysExamined = 0, docsExamined = 0 }) => sum + keysExamined + docsExamined,
        0,
      );
      expect(examined).toSatisfy((count: number) => count > 0 && count < 20);
    }
  });

  it('is a plain "greater than" without grace, with a warning for the future', async () => {
    const { run, add, store, warnings } = await incrementalJob(t.timestamp(), valued(new Date('9999-12-31')), {
      grace: false,
    });
    await run();
    await add(1, secondsAgo(0));
    expect(await run()).toEqual([]);
    expect((await store.get('mark'))!.edge).toBeUndefined();
    expect(warnings[0]).toContain("ahead of the server's clock");
  });
});
