import fc from 'fast-check';
import { Decimal128 } from 'mongodb';
import { ConfigError, DataFrame, DBReader, t, WriteError } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { errorOf, range, withItems } from '../../support/reading.js';
import { Item, wide, withTable } from './tables.js';

const KEYED = 'create table copy (_id integer primary key, v text)';

describe('a writer to a table', () => {
  it('makes the schema and the table, with the id as its key, then updates rows and adds columns', async () => {
    const { writerOf, sql, warnings } = await withTable();
    const writer = writerOf({}, 'Sales."a.b"');
    const first = await writer.run(DataFrame.from([{ _id: 1, v: 'a' }, { _id: 2 }], Item));
    expect(first).toEqual({ rows: 2, inserted: 2, updated: 0, skipped: 0 });
    const Wider = t.struct({ tags: t.array(t.string().nullable()).nullable(), _id: t.integer() });
    const more = [
      { _id: 2, tags: ['x', null] },
      { _id: 3, tags: [] },
      { _id: 1, tags: null },
    ];
    expect(await writer.run(DataFrame.from(more, Wider))).toEqual({ rows: 3, inserted: 1, updated: 2, skipped: 0 });
    expect(await sql('select * from "Sales"."a.b" order by 1')).toEqual([
      { _id: 1, v: null, tags: null },
      { _id: 2, v: null, tags: ['x', null] },
      { _id: 3, v: null, tags: [] },
    ]);
    expect(
      await sql(
        `select pg_get_constraintdef(oid) as key from pg_constraint where conrelid = '"Sales"."a.b"'::regclass and contype = 'p'`,
      ),
    ).toEqual([{ key: 'PRIMARY KEY (_id)' }]);
    expect(warnings).toEqual([]);
  });

  it.each([
    ['that it makes', ''],
    ['with a key', 'create table copy (_id integer primary key, a text, b integer[])'],
    ['without an index', 'create table copy (_id integer, a text, b integer[])'],
    ['of other types', 'create table copy (_id bigint primary key, a varchar(9), b numeric[])'],
    [
      'with a trigger that skips updates',
      `create table copy (_id integer primary key, a text, b integer[]);
      create trigger same before update on copy for each row execute function suppress_redundant_updates_trigger()`,
    ],
    [
      'with partitions',
      `create table copy (_id integer primary key, a text, b integer[]) partition by range (_id);
      create table low partition of copy for values from (0) to (3); create table high partition of copy default`,
    ],
  ])('leaves a table %s as if each row were written in its turn', async (_, setup) => {
    const { write, sql, warnings } = await withTable(setup);
    const schema = t.struct({
      _id: t.integer(),
      a: t.string().nullable().optional(),
      b: t.array(t.integer()).optional(),
    });
    const row = fc.record(
      { _id: fc.nat(6), a: fc.constantFrom('x', 'y', null), b: fc.array(fc.nat(9), { maxLength: 3 }) },
      { requiredKeys: ['_id'] },
    );
    const step = fc.record({
      rows: fc.array(row, { maxLength: 6 }),
      operationType: fc.constantFrom('replace' as const, 'update' as const),
      upsertDocument: fc.constantFrom(true, true, false),
    });
    const property = fc.asyncProperty(fc.array(step, { minLength: 1, maxLength: 4 }), async (steps) => {
      await sql(setup ? 'delete from copy' : 'drop table if exists copy');
      const model = new Map<number, object>();
      for (const { rows, ...options } of steps) {
        const counts = { rows: rows.length, inserted: 0, updated: 0, skipped: 0 };
        for (const each of rows) {
          const old = model.get(each._id);
          counts[old ? 'updated' : options.upsertDocument ? 'inserted' : 'skipped']++;
          if (old || options.upsertDocument)
            model.set(each._id, { a: null, b: null, ...(options.operationType === 'update' && old), ...each });
        }
        expect(await write(rows, options, schema)).toEqual(counts);
      }
      const expected = [...model].sort(([a], [b]) => a - b).map(([, each]) => each);
      expect(await sql('select _id::int, a, b::int[] from copy order by 1')).toEqual(expected);
    });
    await fc.assert(property, { seed: 1, numRuns: 20 });
    expect(warnings.filter((warning) => !warning.includes('CREATE UNIQUE INDEX'))).toEqual([]);
  });

  it.each([
    ['new', ''],
    ['empty', KEYED],
  ])('lets the last row of an id win across a long frame into a %s table, and reads it once', async (_, setup) => {
    const { write, sql } = await withTable(setup);
    // Short rows fill the gaps that wide ones have left on earlier pages.
    const again = range(1000).map((_id) => ({ _id: 2 * _id, v: 'b' }));
    const seen: number[] = [];
    const rows = [...wide(3000), ...wide(1000, 3000), ...again].values();
    const result = await write(rows, { onProgress: (progress) => seen.push(progress.rows) });
    expect(result).toEqual({ rows: 5000, inserted: 4000, updated: 1000, skipped: 0 });
    expect(seen.length).toBeGreaterThan(2);
    expect(seen.at(-1)).toBe(5000);
    expect(
      await sql(`select count(*)::int as rows, count(*) filter (where v = 'b' and _id % 2 = 0)::int as last from copy`),
    ).toEqual([{ rows: 4000, last: 1000 }]);
  });

  it('holds decimal ids equal whatever their zeros', async () => {
    const { write, rows } = await withTable();
    const given = ['1.0', '1.00'].map((v) => ({ _id: Decimal128.fromString(v), v }));
    expect(await write(given, {}, t.struct({ _id: t.decimal(), v: t.string() }))).toMatchObject({
      inserted: 1,
      updated: 1,
    });
    expect(await rows()).toMatchObject([{ v: '1.00' }]);
  });

  it('takes rows that are nothing but ids, and appends rows without one', async () => {
    const { write, sql } = await withTable();
    const Id = t.struct({ _id: t.integer() });
    await write([{ _id: 1 }], {}, Id);
    expect(await write([{ _id: 1 }, { _id: 2 }], {}, Id)).toMatchObject({ inserted: 1, updated: 1 });
    await sql('drop table copy');
    for (let run = 0; run < 2; run++)
      expect(await write([{ v: 1 }, { v: 1 }], {}, t.struct({ v: t.integer() }))).toMatchObject({ inserted: 2 });
    expect(await sql('select v from copy')).toHaveLength(4);
  });

  it('matches by idFieldList, and writes _id only on insert', async () => {
    const { write, rows } = await withTable();
    const schema = t.struct({ _id: t.integer(), a: t.integer(), b: t.string().nullable(), v: t.integer() });
    await write(
      [
        { _id: 1, a: 1, b: 'x', v: 0 },
        { _id: 2, a: 1, b: 'y', v: 0 },
      ],
      { idFieldList: 'a,b' },
      schema,
    );
    await write([{ _id: 3, a: 1, b: 'y', v: 1 }], { idFieldList: 'a,b' }, schema);
    const error = await errorOf(write([{ _id: 4, a: 1, b: null, v: 2 }], { idFieldList: 'a,b' }, schema));
    expect(error.message).toContain('its a or b is null or missing');
    expect(await rows()).toMatchObject([
      { _id: 1, v: 0 },
      { _id: 2, v: 1 },
    ]);
    await expect(write([], { idFieldList: 'a.x' }, schema)).rejects.toThrow('a field of its own');
    await expect(write([], { idFieldList: 'vv' }, schema)).rejects.toThrow('Did you mean "v"?');
  });

  it.each([
    ['new', ''],
    ['existing', KEYED],
  ])('under insert refuses an id that comes twice to a %s table', async (_, setup) => {
    const { write, sql } = await withTable(setup);
    const error = await errorOf(write([...wide(2000), { _id: 7 }], { operationType: 'insert' }));
    expect(error).toBeInstanceOf(WriteError);
    expect(error).toMatchObject({ id: 7, written: 0, target: 'copy' });
    expect(await sql(setup ? 'select from copy' : `select from pg_class where relname = 'copy'`)).toEqual([]);
  });

  it('follows ifExists, and keeps views through an overwrite', async () => {
    const { write, sql } = await withTable();
    await write([{ _id: 1 }], { ifExists: 'error' });
    await sql('create view ids as select _id from copy');
    await expect(write([{ _id: 2 }], { ifExists: 'error' })).rejects.toThrow('copy exists');
    expect(await write([{ _id: 2 }], { ifExists: 'ignore' })).toMatchObject({ rows: 0 });
    await expect(write([{ _id: 2 }, { _id: 'x' }], { ifExists: 'overwrite' })).rejects.toThrow('DataFrame.from');
    expect(await sql('select * from ids')).toEqual([{ _id: 1 }]);
    const result = await write([{ _id: 3 }, { _id: 3 }], { ifExists: 'overwrite', upsertDocument: false });
    expect(result).toMatchObject({ inserted: 1, updated: 1 });
    expect(await sql('select * from ids')).toEqual([{ _id: 3 }]);
  });

  it('overwrites neither from a missing source nor beneath a foreign key', async () => {
    const { write, writerOf, sql, rows } = await withTable(`${KEYED}; insert into copy values (1)`);
    const { mongo } = await withItems([{ _id: 1 }]);
    const frame = await new DBReader({ connection: mongo, source: 'itmes', dfSchema: Item }).run();
    await expect(writerOf({ ifExists: 'overwrite' }).run(frame)).rejects.toThrow('the source does not exist');
    await sql('create table child (id integer references copy on delete cascade); insert into child values (1)');
    await expect(write([], { ifExists: 'overwrite' })).rejects.toThrow('a foreign key of child');
    expect([await rows(), await sql('select from child')]).toMatchObject([[{ _id: 1 }], [{}]]);
  });

  it('warns of ids that a schema or a pipeline merges', async () => {
    const { writerOf, warnings } = await withTable();
    const { mongo } = await withItems([
      { _id: 1, v: [1, 2] },
      { _id: '1', v: [] },
    ]);
    const read = (more: object) => new DBReader<any>({ connection: mongo, source: 'items', ...more }).run();
    await writerOf({}, 'a').run(await read({ dfSchema: t.struct({ _id: t.any() }) }));
    expect(warnings).toEqual([]);
    await writerOf({}, 'b').run(await read({ dfSchema: t.struct({ _id: t.string().coerce() }) }));
    await writerOf({}, 'c').run(await read({ dfSchema: t.struct({ _id: t.any() }), pipeline: [{ $unwind: '$v' }] }));
    expect(warnings).toEqual([
      expect.stringMatching(/^b: 1 row had the _id of an earlier row, such as "1".*reading _id as string/),
      expect.stringMatching(/^c: 1 row had .*\$unwind/),
    ]);
  });

  it('stops at a signal, also while its source is silent, and leaves nothing', async () => {
    const { write, rows } = await withTable(KEYED);
    const stop = new AbortController();
    async function* stalling() {
      yield* wide(1100);
      await new Promise(() => {});
    }
    const onProgress = () => void setTimeout(() => stop.abort('enough'), 20);
    await expect(write(stalling(), { signal: stop.signal, onProgress })).rejects.toBe('enough');
    expect(await rows()).toEqual([]);
    expect(await write([{ _id: 1 }])).toMatchObject({ inserted: 1 });
  });

  it.each(['ordered', 'maxBatchSize', 'ignoreNullValues', 'convertJson', 'writeConcern'])(
    'refuses %s',
    async (name) => {
      const { writerOf } = await withTable();
      expect(() => writerOf({ [name]: true })).toThrow(ConfigError);
      expect(() => writerOf({ [name]: true })).toThrow(`"${name}" is not an option here. It is one of MongoDB's`);
    },
  );
});
