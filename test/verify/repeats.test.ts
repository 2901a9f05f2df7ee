import { DBReader, DBWriter, t, verify } from 'tidemark';
import { expect, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { range } from '../support/reading.js';

const dfSchema = t.struct({ _id: t.integer(), code: t.integer() });

async function setUp(idFieldList?: string) {
  const { db, mongo } = await freshDatabase();
  const { postgres, warnings } = await freshPostgres();
  const items = db.collection<any>('items');
  await items.insertMany(range(300).map((_id) => ({ _id, code: _id })));
  // Unlike the default scan, this read gives a document again that is inserted again.
  const options = { batchSize: 10, concurrency: 1 };
  const reader = new DBReader({ connection: mongo, source: 'items', dfSchema, options });
  const writer = new DBWriter({ connection: postgres, target: 'copy', options: { idFieldList } });
  await writer.run(await reader.run());
  return { items, reader, writer, warnings };
}

it.each([undefined, 'code'])('takes a document that is inserted again for no repeat, by %s', async (idFieldList) => {
  const { items, reader, writer, warnings } = await setUp(idFieldList);
  let hasMoved = false;
  const transform = (frame: any) =>
    frame.filter(async () => {
      if (hasMoved) return true;
      hasMoved = true;
      await items.deleteOne({ _id: 0 });
      return items.insertOne({ _id: 0, code: 0 });
    });
  expect(await verify({ reader, writer, transform })).toMatchObject({ rows: 301, missing: 0, different: 0, extra: 0 });
  expect(warnings).toEqual([]);
});

it('names an id that the source does repeat', async () => {
  const { items, reader, writer, warnings } = await setUp('code');
  await items.insertOne({ _id: 300, code: 7 });
  await verify({ reader, writer });
  expect(warnings).toEqual([expect.stringContaining('the source repeats 1 id,')]);
});
