import { ObjectId } from 'mongodb';
import { ConfigError, DataFrame, DBWriter, t, WriteError } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { errorOf, range, withItems } from '../../support/reading.js';

const Item = t.struct({ _id: t.any().optional(), text: t.string() });

async function target(documents: object[] = []) {
  const database = await withItems(documents);
  const write = (rows: any[], options = {}, schema: any = Item) =>
    new DBWriter({ connection: database.mongo, target: 'items', options }).run(DataFrame.from(rows, schema));
  return { ...database, write, contents: () => database.items.find().sort({ _id: 1 }).toArray() };
}

describe('DBWriter', () => {
  it('replaces by _id by default, and the last row for an id wins', async () => {
    const { write, contents, warnings } = await target([{ _id: 1, old: true }]);
    const result = await write([
      { _id: 1, text: 'a' },
      { _id: 2, text: 'b' },
      { _id: 2, text: 'c' },
    ]);
    expect(result).toEqual({ rows: 3, inserted: 1, updated: 2, skipped: 0 });
    expect(await contents()).toEqual([
      { _id: 1, text: 'a' },
      { _id: 2, text: 'c' },
    ]);
    // A warning here would mean that the driver has changed and the fast path is off.
    expect(warnings).toEqual([]);
  });

  it('inserts rows that have no _id', async () => {
    const { write, contents } = await target();
    await write([{ text: 'a' }], {}, t.struct({ text: t.string() }));
    expect(await write([{ text: 'a' }, { text: 'a' }])).toMatchObject({ inserted: 2 });
    expect(await contents()).toEqual(range(3).map(() => ({ _id: expect.any(ObjectId), text: 'a' })));
  });

  it('names the row, the cause and the count when an insert clashes', async () => {
    const { write, items } = await target([{ _id: 700 }]);
    const error = await errorOf(
      write(
        range(2000).map((_id) => ({ _id, text: '' })),
        { operationType: 'insert' },
      ),
    );
    expect(error).toBeInstanceOf(WriteError);
    expect(error).toMatchObject({ code: 'WRITE', target: 'items', id: 700, written: 700, cause: { code: 11000 } });
    expect(error.message).toMatch(/_id 700.*duplicate key.*700 rows/);
    expect(await items.countDocuments()).toBe(701);
  });

  it('refuses a null _id, which would fold rows into one', async () => {
    const { write } = await target();
    await expect(write([{ _id: null, text: 'a' }])).rejects.toThrow('_id is null');
  });

  it('writes nothing for an empty frame', async () => {
    const { write } = await target();
    expect(await write([])).toEqual({ rows: 0, inserted: 0, updated: 0, skipped: 0 });
  });

  it('refuses a wrong option or frame', async () => {
    const { mongo, reader } = await target();
    expect(
      () => new DBWriter({ connection: mongo, target: 'a', options: { operationtype: 'insert' } as never }),
    ).toThrow('Did you mean "operationType"?');
    expect(
      () => new DBWriter({ connection: mongo, target: 'a', options: { operationType: 'merge' as never } }),
    ).toThrow(ConfigError);
    await expect(new DBWriter({ connection: mongo, target: 'a' }).run(reader({}).run() as never)).rejects.toThrow(
      'Await it',
    );
  });
});
