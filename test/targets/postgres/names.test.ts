import { DataFrame, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { targetOf } from '../../../src/targets/target.js';
import { range } from '../../support/reading.js';
import { Item, withTable } from './tables.js';

const texts = (...names: string[]) =>
  t.struct({ _id: t.integer(), ...Object.fromEntries(names.map((name) => [name, t.string()])) });
/** Each field holds its own name. */
const rowOf = (...names: string[]) => ({ _id: 1, ...Object.fromEntries(names.map((name) => [name, name])) });

describe('the names of columns', () => {
  it('are those of the fields, whatever they hold', async () => {
    const { writerOf, sql, warnings } = await withTable();
    const names = [`a"; drop table x; --`, `it's \\`, 'a.b', '😀', '$1', '$&', 'n', 'select', 'two\nlines'];
    for (const updated of [0, 1]) {
      const frame = DataFrame.from([rowOf(...names)], texts(...names));
      expect(await writerOf({}, `"x""; --.😀"."t'; $1"`).run(frame)).toMatchObject({ updated });
    }
    expect([await sql(`select * from "x""; --.😀"."t'; $1"`), warnings]).toEqual([[rowOf(...names)], []]);
  });

  it('follow snake_case', async () => {
    const { write, columns } = await withTable();
    await write(
      [],
      { names: 'snake_case' },
      texts('userId', 'HTTPStatus', 'itemIDs', 'first name', 'größeÄ', '__v', 'line2Text'),
    );
    expect(await columns()).toEqual([
      '_id',
      'user_id',
      'http_status',
      'item_ids',
      'first_name',
      'größe_ä',
      '__v',
      'line2_text',
    ]);
  });

  it('get a stable substitute and a warning where PostgreSQL cannot take them', async () => {
    const { write, sql, columns, rows, warnings } = await withTable();
    const names = ['', 'xmin', `${'é'.repeat(40)}a`, `${'é'.repeat(40)}b`];
    await write([rowOf(...names)], {}, texts(...names));
    const first = await columns();
    expect(first.slice(1, 3)).toEqual(['_e3b0c442', expect.stringMatching(/^xmin_[0-9a-f]{8}$/)]);
    expect(warnings).toEqual(first.slice(1).map((name) => expect.stringContaining(`the column "${name}"`)));
    await sql('alter table copy rename to old; create table copy (like old including indexes)');
    await write([rowOf(...names)], {}, texts(...names.toReversed()));
    expect(await columns()).toEqual(first);
    expect(Object.values((await rows())[0])).toEqual([1, ...names]);
  });

  it.each([
    ['userId', 'user_id', ''],
    ['user_id', 'userId', ''],
    ['userId', 'user_id', 'create table copy (_id integer primary key, user_id text)'],
  ])('stay with %s when %s comes in its place', async (first, second, setup) => {
    const { write, rows, warnings } = await withTable(setup);
    const options = { names: 'snake_case', operationType: 'update' } as const;
    for (const names of [[first], [second], [second, first]]) await write([rowOf(...names)], options, texts(...names));
    expect(Object.entries((await rows())[0]).slice(1)).toEqual([
      ['user_id', first],
      [expect.stringMatching(/^user_id_[0-9a-f]{8}$/), second],
    ]);
    expect(warnings).toEqual([expect.stringContaining('another field has that name')]);
  });

  it('may be changed afterwards', async () => {
    const { write, sql, rows } = await withTable();
    await write([{ _id: 1, v: 'a' }]);
    await sql('alter table copy rename v to value');
    await write([{ _id: 1, v: 'b' }]);
    expect(await rows()).toEqual([{ _id: 1, value: 'b' }]);
  });

  it('are 1,600 at most', async () => {
    const { write } = await withTable();
    const names = range(1600).map((i) => `f${i}`);
    const optional = (count: number) =>
      t.struct({
        _id: t.integer(),
        ...Object.fromEntries(names.slice(0, count).map((name) => [name, t.long().optional()])),
      });
    await expect(write([], {}, optional(1600))).rejects.toThrow('t.map()');
    await write([{ _id: 1 }], {}, optional(1599));
    expect(await write([{ _id: 1, f7: 1n }], { operationType: 'update' }, optional(1599))).toMatchObject({
      updated: 1,
    });
    const full = { _id: 2, ...Object.fromEntries(names.slice(0, 1599).map((name) => [name, 1n])) };
    await expect(write([full], {}, optional(1599))).rejects.toThrow(/_id 2.*t\.map\(\)/);
  });
});

it('keeps tables apart whose long names begin alike, and makes none in a check', async () => {
  const { writerOf, sql, warnings } = await withTable();
  const [a, b, c] = ['a', 'b', 'c'].map((end) => writerOf({}, 'x'.repeat(70) + end));
  for (const writer of [a, b])
    expect(await writer.run(DataFrame.from([{ _id: 1 }], Item))).toMatchObject({ inserted: 1 });
  expect([await targetOf(a)!.check(Item), await targetOf(c)!.check(Item)]).toEqual([
    { exists: true },
    { exists: false },
  ]);
  expect(await sql(`select from pg_tables where schemaname = 'public'`)).toHaveLength(2);
  expect(warnings).toHaveLength(3);
});
