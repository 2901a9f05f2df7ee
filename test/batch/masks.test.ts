import { createHmac } from 'node:crypto';
import { inspect } from 'node:util';
import { Expose } from 'class-transformer';
import fc from 'fast-check';
import {
  Column,
  DataFrame,
  DBWriter,
  Decimal128,
  Double,
  Long,
  ObjectId,
  schemaOf,
  t,
  UUID,
  verify,
  type Schema,
} from 'tidemark';
import { describe, expect, it } from 'vitest';
import { mirrored } from '../changes/mirror.js';
import { SEED } from '../support/arbitraries.js';
import { errorOf, withItems } from '../support/reading.js';

const key = '0123456789abcdef';
const hmac = (text: string, secret = key) => createHmac('sha256', secret).update(text).digest('hex');
const frameOf = (rows: object[], schema: Schema<any>): DataFrame<any> => DataFrame.from(rows, schema);

describe('hash', () => {
  const hashOf = async (v: unknown, secret = key) =>
    (
      await frameOf([{ v }], t.struct({ v: t.any() }))
        .hash(['v'], { key: secret })
        .toArray()
    )[0].v;

  it.each<[unknown, string]>([
    ['ann@example.com', 'ann@example.com'],
    ['é'.repeat(500), 'é'.repeat(500)],
    [new ObjectId('650000000000000000000001'), '650000000000000000000001'],
    [new UUID('00112233-4455-6677-8899-aabbccddeeff'), '00112233-4455-6677-8899-aabbccddeeff'],
    [42, '42'],
    [new Double(42), '42'],
    [Long.fromInt(42), '42'],
    [Decimal128.fromString('42.00'), '42'],
    [1.5, '1.5'],
    [2 ** 32, '{"$numberLong": "4294967296"}'],
    [true, 'true'],
    [new Date('2024-01-02T03:04:05Z'), '{"$date": "2024-01-02T03:04:05Z"}'],
    [{ a: new Double(1), b: ['x'] }, '{"a": 1, "b": ["x"]}'],
  ])('is the HMAC of a fixed text (%#)', async (value, text) => {
    expect(await hashOf(value)).toBe(hmac(text));
  });

  it('keeps nulls and arrays, takes a long key, and refuses a short one without showing it', async () => {
    expect(await hashOf(['a', null, ['b']])).toEqual([hmac('a'), null, [hmac('b')]]);
    for (const secret of ['k'.repeat(64), 'k'.repeat(65)]) expect(await hashOf('a', secret)).toBe(hmac('a', secret));
    expect(inspect(await errorOf(hashOf('a', 'tiny-key')))).toMatch(/^(?![^]*tiny-key)[^]*16 characters/);
  });
});

describe('paths', () => {
  const matches = (rule: string[], path: string[]): boolean =>
    rule[0] === '**'
      ? matches(rule.slice(1), path) || (path.length > 0 && matches(rule, path.slice(1)))
      : rule.length === 0 || path.length === 0
        ? rule.length === path.length
        : rule[0] === path[0] && matches(rule.slice(1), path.slice(1));

  const covers = (rule: string[], path: string[]) => path.some((_, i) => matches(rule, path.slice(0, i + 1)));

  function expected(value: any, rule: string[], action: string, path: string[]): unknown {
    if (Array.isArray(value)) return value.map((item) => expected(item, rule, action, path));
    if (value === null) return null;
    if (covers(rule, path)) return expect.stringMatching(/^[0-9a-f]{64}$/);
    if (typeof value !== 'object') return value;
    const entries = Object.entries(value).flatMap(([name, inner]) => {
      const below = [...path, ...name.split('.')];
      return action === 'drop' && covers(rule, below) ? [] : [[name, expected(inner, rule, action, below)]];
    });
    return Object.fromEntries(entries);
  }

  it('match what a plain walk matches, in any value', async () => {
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 4 },
        fc.constantFrom('x', null, true),
        fc.array(tie('value'), { maxLength: 3 }),
        fc.dictionary(fc.constantFrom('a', 'b', 'A', '$a', 'a.b', 'é'), tie('value'), { noNullPrototype: true }),
      ),
    }));
    const steps = fc.array(fc.constantFrom('a', 'b', '**', '$a', 'é'), { maxLength: 2 });
    const rules = fc.tuple(fc.constantFrom('v', '**'), steps, fc.constantFrom('a', 'b')).map((parts) => parts.flat());
    const actions = fc.constantFrom('drop', 'hash');
    await fc.assert(
      fc.asyncProperty(fc.array(value, { maxLength: 4 }), rules, actions, async (values, rule, action) => {
        const rows = values.map((v) => ({ v }));
        const frame = frameOf(rows, t.struct({ v: t.any() }));
        const masked = action === 'drop' ? frame.drop(rule.join('.')) : frame.hash([rule.join('.')], { key });
        expect(await masked.toArray()).toEqual(rows.map((row) => expected(row, rule, action, [])));
      }),
      { seed: SEED, numRuns: 200 },
    );
  });

  it('change the types of structs, arrays and maps', async () => {
    const Card = t.struct({ number: t.long(), kind: t.string() });
    const schema = t.struct({
      cards: t.array(Card),
      byName: t.map(Card),
      pins: t.map(t.integer()),
      n: t.day().optional(),
    });
    const card = { number: 7n, kind: 'visa' };
    const frame = frameOf([{ cards: [card], byName: { ann: card }, pins: { a: 1, b: 2 } }], schema);
    const masked = frame.drop('**.kind', 'pins.b').hash(['**.number', 'pins.a', 'n'], { key });
    const hashed = { number: hmac('7') };
    expect(await masked.toArray()).toStrictEqual([
      { cards: [hashed], byName: { ann: hashed }, pins: { a: hmac('1') } },
    ]);
    expect(masked.schema.fields.map(({ type }) => String(type))).toEqual([
      'array<struct>',
      'map<struct>',
      'map<any>',
      'string',
    ]);
    expect(() => frame.drop('cards.numbr')).toThrow('Did you mean "cards.number"?');
    for (const path of ['cards.0.number', 'cards[0].number', 'pins.*', 'pins.**', 'pins..a'])
      expect(() => frame.drop(path)).toThrow(path);
  });

  it("use the names of a model's rows", async () => {
    class User {
      @Column(t.string()) @Expose({ name: 'e_mail' }) email!: string;
      @Column(t.integer()) age!: number;
    }
    const frame = DataFrame.from([{ email: 'a', age: 1 }], schemaOf(User));
    const shaped = frame
      .hash(['email'], { key })
      .rename({ age: 'years' })
      .withColumn('next', t.integer(), ({ years }) => years + 1);
    expect(await shaped.toArray()).toStrictEqual([{ email: hmac('a'), years: 1, next: 2 }]);
    const nested = frameOf([], t.struct({ user: schemaOf(User), other: t.any() }));
    expect(() => nested.drop('**.email')).toThrow('is stored as "e_mail"');
  });
});

describe("a reader's frame", () => {
  const fields = {
    _id: t.integer(),
    pin: t.integer().optional(),
    mail: t.string().coerce(),
    n: t.integer().optional(),
  };

  it('hashes what documents hold, and shows no masked value of one that does not fit', async () => {
    const mail = new Date(0);
    const { reader, items, warnings } = await withItems([{ _id: 1, pin: 'SECRET', mail }]);
    const seen: unknown[] = [];
    const shaped = async (options = {}) =>
      (await reader(fields, { options }).run()).drop('pin').hash(['mail'], { key });
    expect(await (await shaped()).toArray()).toEqual([{ _id: 1, mail: hmac('{"$date": "1970-01-01T00:00:00Z"}') }]);
    await items.insertOne({ _id: 2, pin: 'SECRET', mail: 'SECRET', n: 'x' });
    seen.push(await errorOf((await shaped()).toArray()));
    await (await shaped({ mode: 'dropMalformed', onMalformed: (fault: unknown) => void seen.push(fault) })).count();
    expect(seen).toMatchObject([{ path: 'n' }, { document: { mail: hmac('SECRET') } }]);
    expect(inspect([seen, warnings], { depth: null })).not.toContain('SECRET');
  });

  it('keeps rescued documents true to their rows, up to a copy and its check', async () => {
    const { reader, db, mongo, items } = await withItems([
      { _id: 1, pin: 1, mail: 'a', n: 1 },
      { _id: 2, pin: 2, mail: 'b', n: 'x', extra: [{ password: 'SECRET', ok: 1 }] },
    ]);
    const source = reader({ ...fields, _rescued: t.rescued() });
    const transform = (frame: DataFrame<any>) =>
      frame
        .drop('pin')
        .rename({ mail: 'email' })
        .drop('**.password')
        .hash(['email'], { key })
        .withColumn('twice', t.integer(), ({ _id }) => 2 * _id);
    const writer = new DBWriter({ connection: mongo, target: 'copy' });
    await writer.run(transform(await source.run()));
    expect(await db.collection('copy').find().toArray()).toEqual([
      { _id: 1, email: hmac('a'), n: 1, twice: 2 },
      { _id: 2, email: hmac('b'), n: 'x', extra: [{ ok: 1 }], twice: 4 },
    ]);
    expect(await verify({ reader: source, writer, transform })).toMatchObject({ rows: 2, examples: [] });

    const cast = (await source.run()).cast({ pin: t.long().optional() });
    expect(inspect(await transform(cast).toArray(), { depth: null })).not.toMatch(/SECRET|pin|'b'/);
    expect(await (await source.run()).drop('_rescued', 'pin', 'mail').toArray()).toEqual([
      { _id: 1, n: 1 },
      { _id: 2 },
    ]);
    await items.insertOne({ _id: 3, mail: 'c', email: 'd' });
    await expect(transform(await source.run()).toArray()).rejects.toThrow('has a field of that name already');
  });

  it('keeps its deletes under a change mark, unless a step changes _id', async () => {
    const dfSchema = t.struct({ _id: t.any(), a: t.string(), b: t.string() });
    const { items, reader, strategy, apply } = await mirrored({}, { dfSchema });
    const sync = (shape: (frame: DataFrame<any>) => DataFrame<any>) =>
      strategy.run(async () => apply(shape(await reader.run())));
    const shape = (frame: DataFrame<any>) =>
      frame
        .drop('**.a')
        .hash(['b'], { key })
        .rename({ b: 'c' })
        .withColumn('d', t.boolean(), () => true);
    await items.insertMany(['x', 'y'].map((_id) => ({ _id, a: 'a', b: 'b' })));
    await sync(shape);
    await items.deleteOne({ _id: 'x' });
    await items.updateOne({ _id: 'y' }, { $set: { b: 'new' } });
    expect(await sync(shape)).toEqual([{ rows: [{ _id: 'y', c: hmac('new'), d: true }], deleted: ['x'] }]);

    await items.insertOne({ _id: { a: 1 }, a: 'a', b: 'b' });
    const changers: (typeof shape)[] = [
      shape,
      (frame) => frame.rename({ b: 'c' }).drop('**.a') as never,
      (frame) => frame.hash(['_id'], { key }) as never,
      (frame) => frame.withColumn('_id', t.any(), () => 1) as never,
    ];
    for (const changer of changers) expect(await errorOf(sync(changer))).toMatchObject({ reason: 'idChanged' });
  });
});

it('omit, pick and extend make schemas, and the first two remove the rescued field', () => {
  const Order = t.struct({ a: t.string(), b: t.long(), _rescued: t.rescued() });
  expect(
    [Order.omit('a'), Order.pick('b', 'a'), Order.extend({ a: t.day(), c: t.long() })].map((schema) =>
      schema.toTypeScript(),
    ),
  ).toEqual(
    [
      t.struct({ b: t.long() }),
      t.struct({ b: t.long(), a: t.string() }),
      t.struct({ a: t.day(), b: t.long(), _rescued: t.rescued(), c: t.long() }),
    ].map((schema) => schema.toTypeScript()),
  );
  expect(() => Order.omit('c' as never)).toThrow('has no field "c"');
});

it('refuses a position in a path, but not the key of a map', () => {
  const frame = DataFrame.from([], t.struct({ cards: t.any(), years: t.map(t.any()) }));
  expect(() => frame.drop('cards.0.number' as never)).toThrow('Write "cards.number"');
  expect(() => frame.drop('years.2024.total' as never)).not.toThrow();
});
