import { setTimeout } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { copyTo, first, hashed, KEY, RULES, stateOf, User, users } from './fields-job.js';
import { following, soon } from './following.js';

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
    expect(warnings.at(-1)).toMatch(/old values of "cards.number".*tidemark resync/);
    await job.verify({ repair: true });
    expect((await first(job.resync())).problem).toMatch(/may remain .* 1 row whose .* --delete-extra/);
    expect(await stateOf(job)).toBe('suspect');

    const { ok, notes } = await first(job.resync({ deleteExtra: true }));
    expect([ok, /compact .*--purge/.test(String(notes)), await stateOf(job)]).toEqual([
      true,
      kind === 'delta',
      'current',
    ]);
    expect(notes[0]).toBe('Deleted 1 row whose document is gone or malformed.');
    if (kind === 'delta') await job.compact({ purge: true });
    expect(await dump()).not.toContain('OLD');
    expect(await dump()).toContain(hashed('OLD1'));
  });

  it.each(['table', 'collection'] as const)('empties a dropped field in the kept rows of a %s', async (kind) => {
    const documents = [
      { _id: 1, password: 'OLD' },
      { _id: 2, password: 'OLD', n: 'rescued' },
    ];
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
    const { problem } = await first((await jobWith({ ...rules, 'cards.number': 'drop' })).resync());
    expect(problem).toContain('1 row whose');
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

  it('is done by a follower, and takes no row for kept whose delete is on its way', async () => {
    const many = Array.from({ length: 2000 }, (_, _id) => ({ _id, email: 'OLD' }));
    const { jobWith, items, dump } = await copyTo('collection', many, User);
    await (await jobWith()).run();
    const { rows } = following(await jobWith(RULES));
    await soon(() => rows).toHaveProperty('items');
    const other = await jobWith(RULES, { hashKey: `${KEY}2` });
    expect((await first(other.resync())).problem).toContain('another version');
    let hasEnded = false;
    const resynced = first((await jobWith(RULES)).resync()).finally(() => (hasEnded = true));
    for (let _id = 0; !hasEnded; _id++) await Promise.all([items.deleteOne({ _id }), setTimeout(10)]);
    expect(await resynced).toMatchObject({ ok: true });
    await soon(dump).not.toContain('OLD');
  });

  it('reaches a field outside the schema, which update has written to a collection', async () => {
    const documents = [1, 2].map((_id) => ({ _id, auth: { token: 'OLD' }, pin: 'OLD' }));
    const { jobWith, items, dump } = await copyTo('collection', documents, User, { operationType: 'update' });
    await (await jobWith()).run();
    const job = await jobWith({ '**.token': 'drop', pin: 'hash' });
    await items.updateOne({ _id: 2 }, { $unset: { auth: 1, pin: 1 } });
    expect((await first(job.resync())).problem).toMatch(/"auth.token".*1 row where operationType/);
    await items.deleteOne({ _id: 2 });
    expect(await first(job.resync())).toMatchObject({ ok: true });
    expect(await dump()).not.toContain('OLD');
  });

  it('fails for a column that cannot hold a hash, until that is changed', async () => {
    const { jobWith, sql } = await copyTo('table', users(), User);
    await (await jobWith()).run();
    const job = await jobWith({ n: 'hash' });
    const { problem } = await first(job.resync());
    expect(problem).toContain('Old values of "n" may remain in copy.');
    await sql(/ALTER TABLE .*text/.exec(problem!)![0]);
    expect(await first(job.resync())).toMatchObject({ ok: true });
    expect(await sql('select distinct n from copy')).toEqual([{ n: hashed('0') }]);
  });

  it.each(['jsonl', 'table'] as const)(
    'replaces the hashes of an earlier key in a %s, and ends a rule',
    async (kind) => {
      const { jobWith, dump } = await copyTo(kind, users(), User);
      await (await jobWith({ ...RULES, n: { rename: 'm' } })).run();
      const job = await jobWith(RULES, { hashKey: `${KEY}2` });
      await job.run();
      expect([await stateOf(job), (await job.resync()).ok, await stateOf(job)]).toEqual(['suspect', true, 'current']);
      expect(await dump()).not.toContain(hashed('OLD1'));
      expect(await dump()).toContain(hashed('OLD1', `${KEY}2`));
      expect(await first((await jobWith()).resync())).toMatchObject({ ok: true });
      expect(await dump()).toContain('OLD1');
    },
  );
});
