import { Binary, BSON, BSONSymbol, Code } from 'mongodb';
import { DataFrame, DBReader, t, WriteError } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshDatabase } from '../../support/database.js';
import { freshPostgres } from '../../support/postgres.js';
import { errorOf, range } from '../../support/reading.js';
import { load } from './loading.js';

const TOO_EARLY = new Date('-004713-11-23');
const REPLACE = { onUnstorable: 'replace' };

/** A document that may have a key twice, as a client in another language can write it. */
function documentOf(entries: (readonly [string, unknown])[]): Map<unknown, unknown> {
  return Object.assign(new Map(), { entries: () => entries.values(), [Symbol.iterator]: () => entries.values() });
}

describe('a value that PostgreSQL cannot hold', () => {
  it.each([
    ['value', t.string(), 'a\0b', 'a\ufffdb', 'value'],
    ['value[1]', t.array(t.string()), ['a', '\0'], '{a,\ufffd}', 'value[]'],
    [
      'value[0].a',
      t.array(t.struct({ a: t.string() })),
      [{ a: '\\u0000\0' }],
      '[{"a": "\\\\u0000\ufffd"}]',
      'value[].a',
    ],
    ['value["a b"]', t.map(t.string()), { 'a b': '\0' }, '{"a b": "\ufffd"}', 'value.*'],
    ['value.a[0]', t.any(), { a: ['\0'] }, '{"a": ["\ufffd"]}', 'value'],
    [
      'value[0]',
      t.any(),
      [new BSONSymbol('\0'), new Code('\0')],
      '[{"$symbol": "\ufffd"}, {"$code": "\ufffd"}]',
      'value',
    ],
    ['value', t.timestamp(), new Date(TOO_EARLY.getTime() + 86_399_999), '-infinity', 'value'],
    ['value[0]', t.array(t.day()), [TOO_EARLY], '{-infinity}', 'value[]'],
  ])('is refused at %s in a %s, or replaced', async (path, type, value, replaced, schemaPath) => {
    const server = await freshPostgres();
    const rows = [{ _id: 1, value: null }, ...range(2, 7).map((_id) => ({ _id, value }))];
    const frame = () => DataFrame.from(rows as any[], t.struct({ _id: t.integer(), value: type.nullable() }));

    const error = await errorOf(load(server, 'items', frame()));
    expect(error).toBeInstanceOf(WriteError);
    expect(error).toMatchObject({ id: 7, written: 0 });
    expect(error.message).toMatch(/the row with _id 7 has a (NUL|date before).*onUnstorable: "replace"/);
    expect(error.message).toContain(` at ${path}, `);

    await load(server, 'items', frame(), REPLACE);
    expect(await server.sql('select distinct value::text from items where _id > 1')).toEqual([{ value: replaced }]);
    expect(server.warnings).toEqual([expect.stringContaining(` at ${schemaPath}.`)]);
  });

  it('is warned of once, over many batches', async () => {
    const [{ db, mongo }, server] = await Promise.all([freshDatabase(), freshPostgres()]);
    await db.collection<any>('items').insertMany(range(20).map((_id) => ({ _id, note: '\0', at: TOO_EARLY })));
    const dfSchema = t.struct({ _id: t.integer(), note: t.string(), at: t.timestamp() });
    const reader = new DBReader({ connection: mongo, source: 'items', dfSchema, options: { batchSize: 3 } });
    await load(server, 'items', await reader.run(), REPLACE);
    expect(server.warnings).toEqual([expect.stringMatching(/NUL character at note; -infinity for a date .* at at\.$/)]);
  });

  it.each([
    [t.string(), 'a\0'],
    [t.timestamp(), TOO_EARLY],
  ])('is never replaced in an id of type %s, and fits under t.any()', async (type, _id) => {
    const server = await freshPostgres();
    const error = await errorOf(
      load(server, 'items', DataFrame.from([{ _id }] as any[], t.struct({ _id: type })), REPLACE),
    );
    expect(error).toMatchObject({ code: 'WRITE', id: _id, message: expect.stringContaining('An id is never changed') });

    await load(server, 'items', DataFrame.from([{ _id }], t.struct({ _id: t.any() })));
    const [row] = await server.sql('select _id from items');
    expect(BSON.EJSON.parse(row._id)).toEqual(_id);
  });

  it.each([
    [t.any(), 2],
    [t.map(t.integer()), 2],
    [t.map(t.integer()), 40],
  ])('includes a key that a %s has twice among %i', async (type, count) => {
    const [{ db, mongo }, server] = await Promise.all([freshDatabase(), freshPostgres()]);
    const entries = range(count).map((i) => [`k${i}`, i] as const);
    await db.collection<any>('items').insertMany([
      { _id: 1, value: documentOf(entries) },
      { _id: 2, value: documentOf([...entries.slice(0, -1), ['k0', count - 1]]) },
    ]);
    const reader = new DBReader({
      connection: mongo,
      source: 'items',
      dfSchema: t.struct({ _id: t.integer(), value: type }),
    });
    const error = await errorOf(load(server, 'items', await reader.run()));
    expect(error).toMatchObject({ id: 2, message: expect.stringContaining('the key "k0" twice at value') });

    await load(server, 'items', await reader.run(), REPLACE);
    expect(await server.sql(`select value->'k0' as k0 from items order by _id`)).toEqual([
      { k0: 0 },
      { k0: count - 1 },
    ]);
    expect(server.warnings).toEqual([expect.stringContaining('its last value for a repeated key at value')]);
  });

  it('includes the subtype that tells two binary ids apart', async () => {
    const server = await freshPostgres();
    const rows = [0, 128].map((subtype) => ({ _id: new Binary([1], subtype) }));
    const error = await errorOf(load(server, 'items', DataFrame.from(rows, t.struct({ _id: t.binary() }))));
    expect(error).toMatchObject({ code: 'WRITE', message: expect.stringMatching(/subtype 128 at _id.*t\.any\(\)/) });
  });
});
