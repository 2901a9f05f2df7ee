import { WriteError } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { wide, withTable } from './tables.js';

describe('megabytes of rows that a table may have', () => {
  const FILLED = `create table copy (_id integer primary key, v text check (v <> 'bad'));
    insert into copy select n, 'old' from generate_series(0, 9000, 2) n`;
  const LETTERS = 'select left(v, 1) as v, count(*)::int from copy group by 1 order by 1';

  it('update some and insert the others', async () => {
    const { write, sql } = await withTable(FILLED);
    expect(await write(wide(9000))).toEqual({ rows: 9000, inserted: 4500, updated: 4500, skipped: 0 });
    expect(await sql(LETTERS)).toEqual([
      { v: 'a', count: 9000 },
      { v: 'o', count: 1 },
    ]);
  });

  it.each([5000, 5001])('end with the last row of the id %i, which comes twice', async (id) => {
    const { write, sql } = await withTable(FILLED);
    const rows = wide(9000).toSpliced(5100, 0, { _id: id, v: 'last' });
    expect(await write(rows)).toEqual({ rows: 9001, inserted: 4500, updated: 4501, skipped: 0 });
    expect(await sql(`select _id from copy where v = 'last'`)).toEqual([{ _id: id }]);
  });

  it('name the row that is refused, and leave the table as it was', async () => {
    const { write, sql } = await withTable(FILLED);
    const error = await write(wide(9000).with(5000, { _id: 5000, v: 'bad' })).catch((thrown) => thrown);
    expect([error instanceof WriteError, error.id]).toEqual([true, 5000]);
    expect(await sql(LETTERS)).toEqual([{ v: 'o', count: 4501 }]);
  });
});
