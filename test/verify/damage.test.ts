import { MaxKey, MinKey, ObjectId, UUID } from 'mongodb';
import { DBReader, IncrementalStrategy, t, verify, type DataFrame, type Row, type VerifyProgress } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { range } from '../support/reading.js';
import { collectionCopy, EQUAL, examplesOf, Order, orderOf, shop, tableCopy } from './copies.js';
import { shortenDelays } from './short-delays.js';

shortenDelays();

describe('under a change mark', () => {
  it('tells changes that wait from damage, and repairs only the damage', async () => {
    const { orders, copy, reader, writer, store, sync } = await shop(10);
    await sync();
    await orders.updateOne({ _id: 1 }, { $set: { 'items.0.qty': 7 } });
    await orders.deleteOne({ _id: 2 });
    await orders.insertOne(orderOf(10));
    await copy.damage('digit', 3);
    const examples = [{ id: 3, kind: 'different', paths: ['total'] }];
    const before = await copy.contents();
    expect(await verify({ reader, writer, store, repair: true })).toEqual({
      ...EQUAL,
      rows: 10,
      pending: 3,
      repaired: 1,
      examples,
    });
    expect(await copy.contents()).toEqual(before);
    await sync();
    expect(await verify({ reader, writer, store })).toEqual({ ...EQUAL, rows: 10 });
  });

  it('finds the damage of a row that was pending at first', async () => {
    const { orders, copy, reader, writer, store, sync } = await shop(2);
    await sync();
    await orders.updateOne({ _id: 1 }, { $set: { 'items.0.qty': 7 } });
    let delivery: Promise<unknown> | undefined;
    const onProgress = ({ phase }: VerifyProgress) =>
      phase === 'recheck' && (delivery ??= sync().then(() => copy.damage('digit', 1)));
    const examples = [{ id: 1, kind: 'different', paths: ['total'] }];
    expect(await verify({ reader, writer, store, onProgress })).toEqual({ ...EQUAL, rows: 2, different: 1, examples });
  });

  it('counts as pending what a first copy has yet to reach, or to begin', async () => {
    const { copy, reader, writer, store, block, sync, warnings } = await shop(30);
    expect(await verify({ reader, writer, store })).toEqual({ ...EQUAL, rows: 30, pending: 30 });
    expect(warnings).toEqual([expect.stringContaining('The store has no mark "orders"')]);

    let windows = 0;
    const killed = sync(() => (windows++ === 0 ? block() : Promise.reject(new Error('killed'))), { maxChanges: 10 });
    await expect(killed).rejects.toThrow('killed');
    await copy.damage('lost', 9);
    await copy.damage('added', 99);
    // Nothing tells which ids a scan has yet to reach.
    expect(await verify({ reader, writer, store })).toMatchObject({ missing: 0, extra: 1, pending: 21 });
  });

  it('fills a copy that began at start "now", with more rows than it keeps in memory', async () => {
    const { reader, writer, store, sync, block, copy } = await shop(10_100);
    await sync(block, { start: 'now' });
    const progress: VerifyProgress[] = [];
    const result = await verify({ reader, writer, store, repair: true, onProgress: (step) => progress.push(step) });
    expect(result).toMatchObject({ rows: 10_100, missing: 0, pending: 0, repaired: 10_100 });
    expect(result.examples).toEqual(Array(20).fill({ id: expect.any(Number), kind: 'missing', paths: [] }));
    expect(await copy.contents()).toHaveLength(10_100);
    expect([...new Set(progress.map(({ phase }) => phase))]).toEqual(['compare', 'recheck', 'repair']);
    expect(progress).toContainEqual({ phase: 'compare', rows: 10_100, estimatedTotal: 10_100, suspects: 10_100 });
    expect(progress.at(-1)).toMatchObject({ phase: 'repair', suspects: 100 });
  });

  it('looks again only at those of many suspects that have changed, or may have been dropped', async () => {
    const { orders, source, writer, store, sync, copy, db } = await shop(10_100);
    const reader = new DBReader({ ...source, hwm: { name: 'orders' }, options: { mode: 'dropMalformed' } });
    const block = async () => writer.run(await reader.run());
    await orders.updateOne({ _id: 0 }, { $set: { at: 'soon' } });
    await sync(block, { start: 'now' });
    await copy.damage('added', 0);
    await copy.damage('added', -1);
    await orders.updateOne({ _id: 1 }, { $set: { 'items.0.qty': 7 } });
    let delivery: Promise<unknown> | undefined;
    // The mark passes the row 1 after the full pass has missed it.
    const onProgress = ({ phase, suspects }: VerifyProgress) =>
      phase === 'compare' && suspects > 10_100 && (delivery ??= sync(block).then(() => orders.insertOne(orderOf(-1))));
    let read = 0;
    const transform = (df: DataFrame) => df.filter(() => ++read > 0);
    const result = await verify({ reader, writer, store, transform, onProgress });
    expect(result).toMatchObject({ rows: 10_099, missing: 10_098, different: 0, extra: 0, pending: 0 });
    expect(await db.collection('copy').countDocuments()).toBe(3);
    // A collection with so many suspects is read twice in the full pass. A recheck of all would be a third time.
    expect(read).toBeLessThan(2 * 10_100 + 100);
  });

  it('leaves the rows that onDelete "ignore" keeps, and marks those that "mark" missed', async () => {
    const kept = await shop(3, collectionCopy, { onDelete: 'ignore' });
    await kept.sync();
    await kept.orders.deleteOne({ _id: 0 });
    await kept.sync();
    const { reader, writer, store } = kept;
    expect(await verify({ reader, writer, store, repair: true, deleteExtra: true })).toEqual({ ...EQUAL, rows: 2 });
    expect(await kept.copy.contents()).toHaveLength(3);

    const marked = await shop(3, collectionCopy, { onDelete: 'mark' });
    await marked.sync();
    await marked.copy.damage('added', 9);
    const result = await verify({ reader: marked.reader, writer: marked.writer, store: marked.store, repair: true });
    expect(result).toMatchObject({ extra: 0, repaired: 1 });
    expect(await marked.db.collection<any>('copy').findOne({ _id: 9 })).toMatchObject({ _deletedAt: expect.any(Date) });
  });

  it('does not take a row that a lenient mode drops for extra', async () => {
    const { orders, source, writer, store, sync, copy } = await shop(3);
    const malformed: unknown[] = [];
    const options = { mode: 'dropMalformed', onMalformed: malformed.push.bind(malformed) } as const;
    const reader = new DBReader({ ...source, hwm: { name: 'orders' }, options });
    const block = async () => writer.run(await reader.run());
    await sync(block);
    await orders.updateOne({ _id: 1 }, { $set: { at: 'soon' } });
    await sync(block);
    expect(await verify({ reader, writer, store, repair: true })).toEqual({ ...EQUAL, rows: 2 });
    expect(await copy.contents()).toHaveLength(3);
    expect(malformed).toHaveLength(1);
  });

  it.each([
    ['ObjectIds as text', t.string(), (n: number) => new ObjectId(String(n).repeat(24))],
    ['UUIDs as text', t.uuidText(), (n: number) => new UUID(Buffer.alloc(16, n))],
    ['other values as text', t.string(), (n: number) => [new MinKey(), 'a', new MaxKey()][n]],
    ['documents', t.struct({ a: t.long(), b: t.string() }), (n: number) => ({ a: n, b: new ObjectId('0'.repeat(24)) })],
  ])('finds rows whose ids are %s', async (_, _id, idOf) => {
    const { db, mongo, writer, store, sync } = await shop(1);
    const items = db.collection<any>('items');
    await items.insertMany(range(3).map((n) => ({ _id: idOf(n), n })));
    const dfSchema = t.struct({ _id, n: t.integer() });
    const reader = new DBReader({ connection: mongo, source: 'items', dfSchema, hwm: { name: 'items' } });
    await sync(async () => writer.run(await reader.run()));
    await db.collection('copy').updateOne({ n: 0 }, { $set: { n: 7 } });
    await items.updateOne({ n: 1 }, { $set: { n: 8 } });
    expect(await verify({ reader, writer, store, repair: true })).toMatchObject({ pending: 1, repaired: 1 });
    expect(await db.collection('copy').distinct('n')).toEqual([0, 1, 2]);
  });

  it('reads with where and the pipeline, and leaves a block around it alone', async () => {
    const { source, writer, store, sync, copy } = await shop(10);
    const pipeline = [{ $set: { items: { $slice: ['$items', -1] } } }];
    const reader = new DBReader({ ...source, where: { _id: { $lt: 4 } }, pipeline, hwm: { name: 'orders' } });
    const [result] = await sync(async () => {
      await writer.run(await reader.run());
      await copy.damage('added', 5);
      await expect(
        verify({ reader, writer, transform: (df) => df.filter(() => Promise.reject(new Error('mine'))) }),
      ).rejects.toThrow('mine');
      return verify({ reader, writer, store });
    });
    expect(result).toMatchObject({ rows: 4, missing: 0, different: 0, extra: 1 });
    await copy.damage('lost', 0);
    // The mark has passed the row, so it was saved.
    expect(await verify({ reader, writer, store })).toMatchObject({ missing: 1, pending: 0 });
  });

  it('counts no row as pending for a mark that has lost its history', async () => {
    const { orders, reader, writer, store, sync, warnings, copy } = await shop(3);
    await sync();
    await orders.drop();
    await orders.insertMany([orderOf(0), orderOf(7)]);
    expect(await verify({ reader, writer, store, repair: true })).toMatchObject({ pending: 0, repaired: 3 });
    expect(warnings).toEqual([expect.stringMatching(/cannot go on .* replaced.* store\.reset/)]);
    expect(await copy.contents()).toEqual([
      [0, 1],
      [7, 1],
    ]);
  });
});

describe('under a mark on a field', () => {
  it('counts late and new rows as pending, and deletes only with deleteExtra', async () => {
    const { orders, source, writer, store, copy } = await shop(10);
    const reader = new DBReader({ ...source, hwm: { name: 'orders', expression: '_id', grace: 5 } });
    await orders.deleteOne({ _id: 7 });
    await new IncrementalStrategy({ store }).run(async () => writer.run(await reader.run()));
    await orders.insertMany([orderOf(7), orderOf(10)]);
    await orders.deleteOne({ _id: 0 });
    await copy.damage('lost', 1);
    await copy.damage('nested', 9);
    const result = await verify({ reader, writer, store, repair: true });
    expect(result).toMatchObject({ missing: 0, different: 0, extra: 1, pending: 2, repaired: 2 });
    expect(result.examples[0]).toEqual({ id: 0, kind: 'extra', paths: [] });
    expect(await verify({ reader, writer, store, repair: true, deleteExtra: true })).toMatchObject({
      extra: 0,
      repaired: 1,
    });
    expect((await copy.contents()).map(([id]) => id)).toEqual([1, 2, 3, 4, 5, 6, 8, 9]);
  });
});

describe('without a mark', () => {
  it('looks only once more at a mass of missing rows', async () => {
    const { source, writer } = await shop(10_100, tableCopy);
    let read = 0;
    const transform = (df: DataFrame) => df.filter(() => ++read > 0);
    expect(await verify({ reader: new DBReader(source), writer, transform })).toMatchObject({
      missing: 10_100,
      pending: 0,
    });
    expect(read).toBe(2 * 10_100);
  });

  it('compares through a transform that gives rows other ids', async () => {
    const { source, writer, copy } = await shop(6);
    const reader = new DBReader(source);
    const transform = (df: DataFrame<Row<typeof Order>>) =>
      df.filter(({ _id }) => _id > 0).map(Order, (order) => ({ ...order, _id: order._id + 1 }));
    await writer.run(transform(await reader.run()));
    await copy.damage('lost', 6);
    await copy.damage('millisecond', 2);
    const result = await verify({ reader, writer, transform, repair: true, deleteExtra: true });
    expect(examplesOf(result)).toEqual([
      { id: 2, kind: 'different', paths: ['at'] },
      { id: 6, kind: 'missing', paths: [] },
    ]);
    expect(await verify({ reader, writer, transform })).toEqual({ ...EQUAL, rows: 5 });
  });

  it('leaves a row wrong that no write makes equal', async () => {
    const { source, writer, warnings } = await shop(1);
    let calls = 0;
    const transform = (df: DataFrame<Row<typeof Order>>) =>
      df.map(Order, (order) => ({ ...order, at: new Date(calls++) }));
    const result = await verify({ reader: new DBReader(source), writer, transform, repair: true });
    expect(result).toMatchObject({ different: 1, pending: 0, repaired: 0 });
    expect(warnings).toEqual([expect.stringContaining('1 row still differed after 6 writes')]);
  });
});
