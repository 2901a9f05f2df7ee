import { expect, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { projectOf } from './init-project.js';

const SALE = { _id: 1, shipTo: { zipCode: 'a' }, items: [{ qty: 2 }] };

it('gives --nested, --names and --schema to the first streams, and to those of an update and of a run', async () => {
  const { uri: to, sql } = await freshPostgres();
  const choices = { nested: 'tables', names: 'snake_case', schema: 'Raw.1' };
  const { put, open, update } = await projectOf({ to, ...choices }, { sales: [SALE], sales__items: [{ _id: 1 }] });
  await put('updated', SALE);
  await expect(update({ nested: 'json' })).rejects.toThrow(/--nested differs.*defaults\.writer\.options/);
  await expect(update({ schema: 'public' })).rejects.toThrow('--schema differs');
  await expect(update({ copyIndexes: true })).rejects.toThrow('--copy-indexes is for a copy in MongoDB');
  await update(choices);
  await put('added', SALE);
  expect((await (await open()).run()).streams.map(({ ok }) => ok)).toEqual([true, true, true, true]);
  for (const table of ['sales', 'updated', 'added']) {
    const joined = `select ship_to__zip_code as zip, qty from "Raw.1".${table} join "Raw.1".${table}__items on _parent_id = _id`;
    expect(await sql(joined)).toEqual([{ zip: 'a', qty: 2 }]);
  }
  expect(await sql(`select tablename from pg_tables where schemaname = 'public'`)).toEqual([]);
});

it('writes rules for what looks like a secret, which drop it once they are uncommented', async () => {
  const { uri: to, db: copy } = await freshDatabase();
  const harmless = { hasPassword: true, tokenCount: 1, compass: 'n' };
  const secrets = { passwordHash: 'SECRET', 'x, API key': 'SECRET', logins: [{ jwt: 'SECRET' }] };
  const users = [1, 2].map((_id) => ({ _id, ...harmless, ...secrets, extra: _id > 1 ? 'a' : { pwd: 'SECRET' } }));
  const { db, put, outcome, edit, open, update, warnings } = await projectOf({ to, copyIndexes: true }, { users });
  expect(outcome.streams[0].secrets).toEqual(['passwordHash', 'x, API key', 'logins.jwt', 'extra.pwd']);
  await db.collection('users').createIndexes([{ key: { compass: 1 } }, { key: { passwordHash: 1 } }]);
  await edit('# fields:', 'fields:');
  await (await open()).run();
  const copied = await copy.collection('users').find().toArray();
  expect(copied).toMatchObject([harmless, harmless]);
  expect(JSON.stringify(copied)).not.toContain('SECRET');
  expect((await copy.collection('users').indexes()).map(({ name }) => name)).toEqual(['_id_', 'compass_1']);
  expect(warnings).toEqual([expect.stringContaining('"passwordHash" is dropped')]);

  expect(await update()).toMatchObject({ fields: [], unfit: [] });
  await put('users', { _id: 3, resetToken: 'a' });
  expect((await update()).fields).toMatchObject([{ paths: ['resetToken'], secrets: ['resetToken'] }]);
});
