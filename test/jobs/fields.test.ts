import { createHmac } from 'node:crypto';
import { t, type Job } from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startRedis } from '../../servers/redis.js';
import { errorOf } from '../support/reading.js';
import { copyTo, filesIn, KEY } from './fields-job.js';
import { jobFrom } from './job-files.js';

const hashed = (text: string, key = KEY) => createHmac('sha256', key).update(text).digest('hex');
const text = t.string().optional();
const User = t.struct({
  _id: t.integer(),
  n: t.integer().optional(),
  email: text,
  password: text,
  cards: t.array(t.struct({ number: text, brand: text })).optional(),
  _rescued: t.rescued(),
});
const users = () =>
  [1, 2].map((_id) => ({ _id, n: 0, email: `OLD${_id}`, password: 'OLD', cards: [{ number: 'OLD', brand: 'v' }] }));
const RULES = { email: 'hash', password: 'drop', 'cards.number': 'drop' };

const first = async <Result>(call: Promise<{ streams: readonly Result[] }>) => (await call).streams[0];
const stateOf = async (job: Job) => (await first(job.status())).state;

describe('fields', () => {
  it('are checked with their line, before anything is read', async () => {
    const warnings: string[] = [];
    const load = (fields: string, top = `hashKey: ${KEY}`) =>
      jobFrom(
        `${top}
streams:
  - reader: { source: a, dfSchema: "_id STRUCT<k INT>, at INT, email STRING", hwm: { name: a, expression: at } }
    writer: { target: b }
    fields: { ${fields} }`,
        { uri: 'mongodb://127.0.0.1/unused', logger: { warn: (text: string) => void warnings.push(text) } },
      );
    for (const [fields, fault, top] of [
      ['email: hash', 'no hashKey', '#'],
      ['email: hash', 'too short a hashKey', 'hashKey: hunter2'],
      ['email: mask', 'unknown rule'],
      ['_id: hash', 'the _id'],
      ['"**.k": drop', 'the _id'],
      ['email: { rename: _id }', 'the _id'],
      ['"**.at": drop', 'the mark'],
      ['at: { rename: time }', 'the mark'],
      ['a.b: { rename: c }', 'top level'],
      ['email: { rename: at }', '"at"'],
    ]) {
      const { message } = await errorOf(load(fields, top));
      expect(message).toMatch(new RegExp(`job.yml:5: .*${fault}`));
      expect(message).not.toContain('hunter2');
    }
    await load('emial: drop', 'defaults: { fields: { "**.Email": drop, "**.email": drop } }');
    expect(warnings).toEqual([
      expect.stringMatching(/:5: .*"emial".* mean "email"/),
      expect.stringMatching(/:1: .*"\*\*.Email".* mean "\*\*.email"\?$/),
    ]);
  });

  it('shape a table that evolves, for a dry run and verify too', async () => {
    const { jobWith, items, sql, store, warnings } = await copyTo('table', users(), User);
    const defaults = { fields: { '**.password': 'drop', '**.phone': 'hash' }, onSchemaChange: 'evolve' };
    const job = await jobWith({ email: 'hash', n: { rename: 'count' }, later: { rename: 'new' } }, { defaults });
    expect(await first(job.run({ dryRun: true }))).toMatchObject({ ok: true });
    expect(await first(job.run())).toMatchObject({ ok: true, rows: 2 });
    await sql('create view counts as select count from copy');
    await items.insertOne({ _id: 3, email: 'a', later: { password: 'x', phone: 'b' } });
    await items.insertOne({ _id: 4, n: 2 ** 40, password: 'x' });
    expect(await first(job.run())).toMatchObject({ ok: true, rows: 2 });
    expect(await sql('select email, new, _rescued is not null as rescued from copy where _id > 2 order by _id')).toEqual([
      { email: hashed('a'), new: { phone: hashed('b') }, rescued: false },
      { email: null, new: null, rescued: true },
    ]);
    await sql('drop view counts');
    expect(await first(job.run())).toMatchObject({ ok: true });
    expect(await sql('select count::text, _rescued from copy where _id = 4')).toEqual([
      { count: String(2 ** 40), _rescued: null },
    ]);
    await sql("update copy set email = 'x' where _id = 1");
    expect(await first(job.verify({ repair: true }))).toMatchObject({ ok: true, rows: 4, repaired: 1 });
    expect((await filesIn(store)) + warnings).not.toMatch(new RegExp(`${KEY}|have changed`));
  });

  it('are applied by workers, unless those have another key', async () => {
    const { host, port, stop } = await startRedis();
    onTestFinished(() => stop());
    const { jobWith, dump } = await copyTo('collection', users(), User);
    const channel = { redis: { host, port }, queue: 'fields' };
    const runWith = async (hashKey: string) => {
      await using _worker = ((await jobWith(RULES, { hashKey })) as any).startWorker(channel);
      return await first((await jobWith(RULES)).run(channel));
    };
    expect(await runWith(`${KEY}2`)).toMatchObject({ error: { message: expect.stringContaining('hashKey') } });
    expect(await runWith(KEY)).toMatchObject({ ok: true, rows: 2 });
    expect([(await dump()).includes(hashed('OLD1')), (await dump()).includes('OLD')]).toEqual([true, false]);
  });

  it('keep a job from adding collections, unless they are the defaults', async () => {
    const { uri, db } = await copyTo('collection', users(), User);
    await db.collection<any>('renamed').insertMany(users());
    const namesWith = async (fields: object, shared: object) => {
      const path = (await copyTo('jsonl', [], User)).path;
      const stream = { reader: { source: 'items', dfSchema: User }, fields, writer: { path: `${path}/items` } };
      const defaults = { fields: shared, writer: { format: 'jsonl' } };
      const file = { store: { path: 'state' }, defaults, wholeDatabase: { onNewCollection: 'add' }, streams: [stream] };
      const { streams } = await (await jobFrom(file, { uri, logger: { warn() {} } })).job.run();
      expect(await filesIn(path)).not.toContain('password');
      return streams.map(({ name, ok }) => ok && name);
    };
    expect(await namesWith({ password: 'drop' }, {})).toEqual(['items']);
    expect(await namesWith({ n: { rename: 'm' } }, { password: 'drop' })).toEqual(['items', 'renamed']);
  });
});

describe('a resync after a new rule', () => {
  it.each([
    ['table', { onDelete: 'mark', operationType: 'update' }],
    ['collection', { onDelete: 'mark', operationType: 'update' }],
    ['delta', { onDelete: 'mark' }],
  ] as const)('clears a %s, and deletes kept rows only if asked', async (kind, options) => {
    const { jobWith, items, dump, warnings } = await copyTo(kind, users(), User, options);
    const plain = await jobWith();
    await plain.run();
    await items.deleteOne({ _id: 2 });
    await plain.run();
    const job = await jobWith(RULES);
    expect(await first(job.run())).toMatchObject({ ok: true });
    expect(warnings).toEqual([expect.stringMatching(/old values of "cards.number".*tidemark resync/)]);
    await job.verify({ repair: true });
    expect((await first(job.resync())).problem).toMatch(/may remain .* 1 row whose .* --delete-extra/);
    expect(await stateOf(job)).toBe('suspect');

    const { ok, notes } = await first(job.resync({ deleteExtra: true }));
    expect([ok, /compact .*--purge/.test(String(notes)), await stateOf(job)]).toEqual([true, kind === 'delta', 'current']);
    if (kind === 'delta') await job.compact({ purge: true });
    expect(await dump()).not.toContain('OLD');
    expect(await dump()).toContain(hashed('OLD1'));
  });

  it.each(['table', 'collection'] as const)('empties a dropped field in the kept rows of a %s', async (kind) => {
    const documents = [{ _id: 1, password: 'OLD' }, { _id: 2, password: 'OLD', n: 'rescued' }];
    const { jobWith, items, dump } = await copyTo(kind, documents, User, { onDelete: 'ignore' });
    await (await jobWith()).run();
    await items.deleteMany();
    expect(await first((await jobWith({ password: 'drop' })).resync())).toMatchObject({ ok: true });
    expect(await dump()).toMatch(/^(?!.*OLD).*rescued/);
  });

  it('empties the child table and the columns of dropped fields, also under kept rows', async () => {
    const { jobWith, items, dump } = await copyTo('table', users(), User, { onDelete: 'mark', nested: 'tables' });
    await (await jobWith()).run();
    await items.deleteOne({ _id: 2 });
    const rules = { email: 'drop', password: 'drop' };
    await (await jobWith({ ...rules, 'cards.number': 'drop' })).resync();
    expect(await dump()).toMatch(/^(?!.*OLD).*,v\)/);
    expect(await first((await jobWith({ ...rules, cards: 'drop' })).resync())).toMatchObject({ ok: true });
    expect(await dump()).not.toContain(',v)');
  });

  it.each(['table', 'collection'] as const)('tells of a value that update keeps in a %s', async (kind) => {
    const { jobWith, items } = await copyTo(kind, users(), User, { operationType: 'update' });
    const snapshot = { reader: { hwm: undefined } };
    await (await jobWith(undefined, snapshot)).run();
    await items.updateOne({ _id: 1 }, { $unset: { email: 1 } });
    expect((await first((await jobWith(RULES, snapshot)).resync())).problem).toMatch(/1 row where operationType/);
  });

  it.each(['jsonl', 'table'] as const)('replaces the hashes of an earlier key in a %s, and ends a rule', async (kind) => {
    const { jobWith, dump } = await copyTo(kind, users(), User);
    await (await jobWith({ ...RULES, n: { rename: 'm' } })).run();
    const job = await jobWith(RULES, { hashKey: `${KEY}2` });
    await job.run();
    expect([await stateOf(job), (await job.resync()).ok, await stateOf(job)]).toEqual(['suspect', true, 'current']);
    expect(await dump()).not.toContain(hashed('OLD1'));
    expect(await dump()).toContain(hashed('OLD1', `${KEY}2`));
    expect(await first((await jobWith()).resync())).toMatchObject({ ok: true });
    expect(await dump()).toContain('OLD1');
  });
});
