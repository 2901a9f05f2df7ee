import { ObjectId, UUID } from 'mongodb';
import { DataFrame, t, type DataType } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { withTable } from './tables.js';

const frameOf = (type: DataType, value: unknown, field = '_id') =>
  DataFrame.from([{ _id: 1, [field]: value }] as never[], t.struct({ _id: t.integer(), [field]: type }));

describe('a field whose new type is spelled differently', () => {
  const [id, uuid] = [new ObjectId(), new UUID()];

  it.each([
    ['an id from string to any', t.string(), 'a', t.any(), 'a', '_id'],
    ['an id from objectId to any', t.objectId(), id, t.any(), id, '_id'],
    ['an id from uuid to any', t.uuid(), uuid, t.any(), uuid, '_id'],
    ['an id from any to string', t.any(), 1, t.string(), '1', '_id'],
    ['a value from string to any', t.string(), 'a', t.any(), 'a', 'note'],
  ])('is refused: %s', async (_, before, old, after, value, field) => {
    const { writerOf, sql } = await withTable();
    await writerOf({}, 'forms').run(frameOf(before, old, field));
    const rows = await sql('select * from forms');
    await expect(writerOf({}, 'forms').run(frameOf(after, value, field))).rejects.toMatchObject({
      name: 'ConfigError',
      message: expect.stringContaining('drop the table, and reset its mark'),
    });
    expect(await sql('select * from forms')).toEqual(rows);
  });

  it('is taken by an overwrite, after which the old type is refused', async () => {
    const { writerOf } = await withTable();
    await writerOf({}, 'forms').run(frameOf(t.string(), 'a'));
    await writerOf({ ifExists: 'overwrite' }, 'forms').run(frameOf(t.any(), 'a'));
    expect(await writerOf({}, 'forms').run(frameOf(t.any(), 'a'))).toMatchObject({ inserted: 0, updated: 1 });
    await expect(writerOf({}, 'forms').run(frameOf(t.string(), 'a'))).rejects.toThrow('holds JSON text');
  });
});
