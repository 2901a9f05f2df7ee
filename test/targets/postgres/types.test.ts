import fc from 'fast-check';
import { Binary, Decimal128, Double, Long, ObjectId, UUID } from 'mongodb';
import { DataFrame, DBReader, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { collections, decode, deepSpecs, rowValue, schemaFor, SEED, wideSpecs } from '../../support/arbitraries.js';
import { freshDatabase } from '../../support/database.js';
import { freshPostgres, type TestPostgres } from '../../support/postgres.js';
import { literalOf, sqlTypeOf } from './literals.js';
import { load } from './loading.js';

const decimal = (text: string) => Decimal128.fromString(text);

function columnsOf({ sql }: TestPostgres, table: string) {
  return sql(
    `select quote_ident(attname) as name, format_type(atttypid, atttypmod) as type,
            (select collname from pg_collation where oid = attcollation) as collation
     from pg_attribute where attrelid = $1::regclass and attnum > 0 order by attnum`,
    [table],
  );
}

/** Writes each value as a row, and gives the column as the server prints it. */
async function printed(type: any, values: unknown[]): Promise<unknown[]> {
  const server = await freshPostgres();
  const rows = values.map((value, _id) => (value === undefined ? { _id } : { _id, value }));
  await load(server, 'items', DataFrame.from(rows, t.struct({ _id: t.integer(), value: type })));
  await server.sql(`set timezone = 'UTC'`);
  return (await server.sql('select value::text from items order by _id')).map(({ value }) => value);
}

describe('values in PostgreSQL', () => {
  it.each([
    ['wide', wideSpecs, 50],
    ['deep', deepSpecs, 3],
  ])('equal those in MongoDB, for %s schemas of every type', async (_, specs, numRuns) => {
    const [{ db, mongo }, server] = await Promise.all([freshDatabase(), freshPostgres()]);
    const items = db.collection<any>('items');
    const property = fc.asyncProperty(collections(specs, 8), async ({ spec, documents }) => {
      await Promise.all([items.deleteMany(), server.sql('drop table if exists items')]);
      await items.insertMany(documents, { forceServerObjectId: true });
      const reader = new DBReader({ connection: mongo, source: 'items', dfSchema: schemaFor(spec) });
      await load(server, 'items', await reader.run(), { onUnstorable: 'replace' });

      const stored = await items.find({}, { raw: true }).toArray();
      const columns = await columnsOf(server, 'items');
      // An object has moved names such as "0" to the front.
      const fields = schemaFor(spec).fields.map(({ name }) => spec.fields.find(([key]) => key === name)!);
      expect(columns.map(({ type }) => type)).toEqual(fields.map(([, field]) => sqlTypeOf(field)));
      // As text, a numeric shows its scale and a zero its sign. In jsonb, 1.0 equals 1.
      const pairs = columns.map(({ name, type }, i) => {
        const [found, wanted] = [`${name}::text`, `$${i + 1}::${type}::text`];
        const shown =
          type === 'jsonb' ? `case when ${name} = $${i + 1}::jsonb then ${wanted} else ${found} end` : found;
        return `array[${shown}, ${wanted}]`;
      });
      for (const row of stored.map((bytes): any => rowValue(spec, decode(bytes)))) {
        const literals = fields.map(([name, field]) => literalOf(field, Object.hasOwn(row, name) ? row[name] : null));
        const [{ cells }] = await server.sql(
          `select array[${pairs}] as cells from items where _id = ${row._id}`,
          literals,
        );
        expect(cells.map(([found]: string[]) => found)).toEqual(cells.map(([, wanted]: string[]) => wanted));
      }
    });
    await fc.assert(property, { seed: SEED, numRuns, endOnFailure: true });
  });

  it('keep the digits and the scale of every decimal', async () => {
    const server = await freshPostgres();
    const digits = fc.integer({ min: 1, max: 34 }).chain((count) => fc.bigInt(0n, 10n ** BigInt(count) - 1n));
    const parts = fc.tuple(fc.constantFrom('', '-'), digits, fc.integer({ min: -40, max: 40 }));
    const texts = [
      ...fc.sample(parts, { seed: SEED, numRuns: 3000 }).map(([sign, size, exponent]) => `${sign}${size}E${exponent}`),
      ...[`${'9'.repeat(34)}E6111`, '-1E-6176', '0E-6176', '0E6111', '-0', 'NaN', 'Infinity', '-Infinity'],
    ];
    const rows = texts.map((text, _id) => ({ _id, text, value: decimal(text) }));
    await load(
      server,
      'items',
      DataFrame.from(rows, t.struct({ _id: t.integer(), text: t.string(), value: t.decimal() })),
    );
    expect(await server.sql('select count(*)::int from items where value::text = text::numeric::text')).toEqual([
      { count: texts.length },
    ]);
  });

  it.each([
    ['long', t.long(), [-(2n ** 63n), 2n ** 63n - 1n], ['-9223372036854775808', '9223372036854775807']],
    ['double', t.double(), [NaN, -0, -Infinity, 5e-324], ['NaN', '-0', '-Infinity', '5e-324']],
    ['decimal(p, s)', t.decimal(10, 2), ['1.5', '-12345678.900', '0E9'].map(decimal), ['1.50', '-12345678.90', '0.00']],
    ['null', t.null(), [null], [null]],
    ['optional', t.string().nullable().optional(), ['', null, undefined], ['', null, null]],
    [
      'array',
      t.array(t.string().nullable()).nullable(),
      [[], [null, 'NULL', ''], null],
      ['{}', '{NULL,"NULL",""}', null],
    ],
    [
      'timestamp',
      t.timestamp(),
      ['0000-01-01', '+010000-01-01', '1999-12-31T23:59:59.999Z', '-004713-11-24', 8.64e15 - 1].map(
        (at) => new Date(at),
      ),
      [
        '0001-01-01 00:00:00+00 BC',
        '10000-01-01 00:00:00+00',
        '1999-12-31 23:59:59.999+00',
        '4714-11-24 00:00:00+00 BC',
        '275760-09-12 23:59:59.999+00',
      ],
    ],
    [
      'day',
      t.day(),
      ['0000-01-01', '+010000-01-01', '-004713-11-24'].map((at) => new Date(at)),
      ['0001-01-01 BC', '10000-01-01', '4714-11-24 BC'],
    ],
    [
      'struct',
      t.struct({ a: t.long(), b: t.array(t.decimal()), c: t.array(t.double()), d: t.array(t.timestamp()), e: t.any() }),
      [
        {
          a: 2n ** 63n - 1n,
          b: ['1.50', 'NaN'].map(decimal),
          c: [-0, Infinity],
          d: [new Date('+010000-01-01')],
          e: 5n,
        },
      ],
      [
        '{"a": 9223372036854775807, "b": [1.50, "NaN"], "c": [0, "Infinity"], "d": ["+010000-01-01T00:00:00.000Z"], "e": {"$numberLong": "5"}}',
      ],
    ],
    ['any', t.any(), [new Double(1), Long.ONE, 'a', null], ['1.0', '{"$numberLong": "1"}', '"a"', null]],
  ])('are as the manual says for %s', async (_, type, values, expected) => {
    expect(await printed(type, values)).toEqual(expected);
  });

  it('compare inside jsonb with columns of the same type', async () => {
    const server = await freshPostgres();
    const types = { id: t.objectId(), key: t.uuid(), at: t.timestamp(), day: t.day(), data: t.binary(), n: t.float() };
    const values = {
      id: new ObjectId(),
      key: new UUID(),
      at: new Date(1),
      day: new Date(0),
      data: new Binary([1, 2]),
      n: 0.1,
    };
    const schema = t.struct({ _id: t.integer(), ...types, nested: t.struct(types), ids: t.array(t.objectId()) });
    await load(server, 'items', DataFrame.from([{ _id: 1, ...values, nested: values, ids: [values.id] }], schema));
    const found = await server.sql(`select _id from items
      where nested->>'id' = id and id = any(ids) and (nested->>'key')::uuid = key and (nested->>'at')::timestamptz = at
        and (nested->>'day')::date = day and decode(nested->>'data', 'base64') = data and (nested->>'n')::real = n`);
    expect(found).toEqual([{ _id: 1 }]);
    const collated = (await columnsOf(server, 'items')).filter(({ collation }) => collation === 'C');
    expect(collated.map(({ name }) => name)).toEqual(['id', 'ids']);
  });
});
