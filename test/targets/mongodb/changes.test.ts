import { DataFrame, DBWriter, t, WriteError, type WriteResult } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { Item, itemsUpTo } from '../../changes/mirror.js';
import { following } from './following.js';

const NOTHING = { rows: 0, inserted: 0, updated: 0, skipped: 0, deleted: 0 };

describe('onDelete', () => {
  it('deletes by default, and counts the rows that were there', async () => {
    const progress: WriteResult[] = [];
    const { items, sync, rows, writer, warnings } = await following({ onProgress: (each) => progress.push(each) });
    await items.insertMany(itemsUpTo(4));
    expect(await sync()).toEqual([{ ...NOTHING, rows: 4, inserted: 4 }]);
    await items.insertMany([4, 5].map((_id) => ({ _id, n: 0 })));
    await items.updateOne({ _id: 0 }, { $set: { n: 1 } });
    await items.deleteMany({ _id: { $in: [1, 2, 5] } });
    const result = { rows: 2, inserted: 1, updated: 1, skipped: 0, deleted: 2 };
    expect(await sync()).toEqual([result]);
    expect(progress.map(({ deleted }) => deleted)).toEqual([0, 2, 2]);
    expect(progress.at(-1)).toEqual(result);
    expect(await rows()).toEqual(await items.find().toArray());
    expect(await sync()).toEqual([NOTHING]);
    expect(await writer.run(DataFrame.from(itemsUpTo(1), Item))).not.toHaveProperty('deleted');
    expect(warnings).toEqual([]);
  });

  it.each(['replace', 'update'] as const)(
    'marks once, and a returning row clears that, under %s',
    async (operationType) => {
      const { items, sync, rows } = await following({ onDelete: 'mark', operationType }, { where: { n: 0 } });
      await items.insertMany([...itemsUpTo(2), { _id: 2, n: 1 }]);
      await sync();
      await items.updateMany({ _id: { $gt: 0 } }, { $inc: { n: 1 } });
      expect(await sync()).toEqual([{ ...NOTHING, deleted: 1 }]);
      const marked = await rows();
      expect(marked).toEqual([
        { _id: 0, n: 0 },
        { _id: 1, n: 0, _deletedAt: expect.any(Date) },
      ]);
      await items.deleteOne({ _id: 1 });
      expect(await sync()).toEqual([NOTHING]);
      expect(await rows()).toEqual(marked);
      await items.insertOne({ _id: 1, n: 0 });
      expect(await sync()).toEqual([{ ...NOTHING, rows: 1, updated: 1 }]);
      expect(await rows()).toEqual(itemsUpTo(2));
    },
  );

  it('ignores deletes, and the mark moves on', async () => {
    const { items, sync, rows, block, strategy } = await following({ onDelete: 'ignore' });
    await items.insertMany(itemsUpTo(2));
    await sync();
    await items.deleteMany({});
    expect(await sync()).toEqual([NOTHING]);
    expect(await rows()).toEqual(itemsUpTo(2));
    expect(await strategy.run(block)).toEqual([{ rows: [], deleted: [] }]);
  });
});
