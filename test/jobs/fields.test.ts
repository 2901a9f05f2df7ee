import { describe, expect, it, onTestFinished } from 'vitest';
import { startRedis } from '../../servers/redis.js';
import { errorOf } from '../support/reading.js';
import { copyTo, filesIn, first, hashed, KEY, RULES, User, users } from './fields-job.js';
import { jobFrom } from './job-files.js';

describe('fields', () => {
  it('are checked with their line, before anything is read', async () => {
    const warnings: string[] = [];
    const load = (fields: string, top = `hashKey: ${KEY}`) =>
      jobFrom(
        `${top}
streams:
  - reader: { source: a, dfSchema: "_id STRUCT<k INT>, at INT, email STRING, extra ANY", hwm: { name: a, expression: at } }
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
    await load('extra.0.number: drop');
    await load('"**.apiKey": drop, extra.number: drop');
    expect(warnings).toEqual([
      expect.stringMatching(/:5: .*"emial".* mean "email"/),
      expect.stringMatching(/:1: .*"\*\*.Email".* mean "\*\*.email"\?$/),
      expect.stringMatching(/no positions. Write "extra.number"/),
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
    await items.insertOne({ _id: 4, n: 2 ** 40, password: 'x', login: { jwt: 'x', hasPassword: true } });
    expect(await first(job.run())).toMatchObject({ ok: true, rows: 2 });
    expect(
      await sql('select email, new, _rescued is not null as rescued from copy where _id > 2 order by _id'),
    ).toEqual([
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
    expect(warnings.filter((text) => text.includes('secret'))).toEqual([
      expect.stringContaining(': "login.jwt" looks like'),
    ]);

    const stored = await filesIn(store);
    await (await jobWith({ email: 'drop' }, { defaults })).run({ dryRun: true });
    expect(warnings.at(-1)).toContain('may show old values of "email"');
    expect(await filesIn(store)).toBe(stored);
  });

  it('are applied by workers, unless those have another key', async () => {
    const { host, port, stop } = await startRedis();
    onTestFinished(() => stop());
    const { jobWith, dump } = await copyTo('collection', users(), User);
    const channel = { redis: { host, port }, queue: 'fields' };
    const runWith = async (hashKey: string) => {
      const worker = ((await jobWith(RULES, { hashKey })) as any).startWorker(channel);
      return first((await jobWith(RULES)).run(channel)).finally(() => worker.close());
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

it('warns of a misspelt rule under evolve, and not of one for a learned field', async () => {
  const { jobWith, items, warnings, dump } = await copyTo('delta', [{ _id: 1, phone: 'a', pin: 'b' }], User);
  const evolving = (fields?: object) => jobWith(fields, { onSchemaChange: 'evolve' });
  await (await evolving()).run();
  await items.insertOne({ _id: 2, later: 1, pin: 'SECRET' });
  const rules = { phone: 'hash', pin: 'drop' };
  expect(await (await evolving(rules)).run()).toMatchObject({ ok: true });
  expect(await dump()).not.toContain('SECRET');
  const job = await evolving({ ...rules, phome: 'drop', unheardOf: 'drop' });
  await job.status();
  await job.status();
  expect(warnings.filter((text) => text.includes('may do nothing'))).toEqual([
    expect.stringMatching(/:\d+: The schema has no field "phome".* Did you mean "phone"\?.*"unheardOf".* and \d more/),
  ]);
});
