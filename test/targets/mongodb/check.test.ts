import { MongoClient } from 'mongodb';
import { ChangeStreamStrategy, DataFrame, DBReader, DBWriter, MemoryHWMStore, MongoDB, t, WriteError } from 'tidemark';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { type ReplicaSet, startReplicaSet } from '../../../servers/replica-set.js';
import { targetOf } from '../../../src/targets/target.js';
import { freshDatabase } from '../../support/database.js';
import { monitored } from '../../support/reading.js';

const SCHEMA = t.struct({ _id: t.integer() });

let server: ReplicaSet;
let root: MongoClient;

beforeAll(async () => {
  server = await startReplicaSet({ auth: { user: 'root', password: 'root-password' } });
  root = new MongoClient(server.uri);
  const shop = root.db('shop');
  const onCopy = { inserter: ['insert'], updater: ['update'], writer: ['insert', 'update'] };
  for (const [role, actions] of Object.entries(onCopy)) {
    const privileges = [{ resource: { db: 'shop', collection: 'copy' }, actions }];
    await shop.command({ createRole: role, privileges, roles: ['read'] });
  }
  for (const role of ['read', 'readWrite', ...Object.keys(onCopy)])
    await shop.command({ createUser: role, pwd: 'password', roles: [role] });
  await shop.command({ createUser: 'anywhere', pwd: 'password', roles: [{ role: 'root', db: 'admin' }] });
  await shop.collection<any>('copy').insertOne({ _id: 1 });
});
afterAll(async () => {
  await root?.close();
  await server?.stop();
});

it.each([
  ['read', 'copy', {}, 'insert on it or update on it'],
  ['read', 'copy', { ifExists: 'ignore' }, undefined],
  ['inserter', 'copy', {}, 'update on it'],
  ['inserter', 'copy', { operationType: 'insert' }, undefined],
  ['updater', 'copy', {}, 'insert on it'],
  ['updater', 'copy', { upsertDocument: false }, undefined],
  ['writer', 'copy', {}, undefined],
  ['writer', 'other', {}, 'insert on it'],
  ['writer', 'copy', { ifExists: 'overwrite' }, 'insert on a staging collection'],
  ['readWrite', 'copy', { ifExists: 'overwrite' }, undefined],
  ['anywhere', 'copy', { ifExists: 'overwrite' }, undefined],
] as const)('foretells whether %s may write to %s with %j', async (user, target, options, lacking) => {
  await root.db('shop').collection<any>('copy').deleteOne({ _id: 2 });
  const host = String(root.options.hosts[0]);
  await using connection = new MongoDB({ host, user, password: 'password', database: 'shop' });
  const writer = new DBWriter({ connection, target, options });
  const checked = await targetOf(writer)!
    .check(SCHEMA)
    .catch((error) => error);
  expect(await root.db('shop').listCollections().toArray()).toMatchObject([{ name: 'copy' }]);
  const rows = [{ _id: 2 }, ...('operationType' in options ? [] : [{ _id: 1 }])];
  const written = await writer.run(DataFrame.from(rows, SCHEMA)).catch((error) => error);
  expect(written instanceof Error).toBe(lacking !== undefined);
  if (lacking) expect([checked, checked.message]).toEqual([expect.any(WriteError), expect.stringContaining(lacking)]);
  else expect(checked).toEqual({ exists: true });
});

it('foretells that following changes needs the privilege to remove, unless deletes are marked', async () => {
  const host = String(root.options.hosts[0]);
  await using connection = new MongoDB({ host, user: 'writer', password: 'password', database: 'shop' });
  const check = (onDelete: 'delete' | 'mark') =>
    targetOf(new DBWriter({ connection, target: 'copy', options: { onDelete } }))!.check(SCHEMA, undefined, true);
  await expect(check('delete')).rejects.toThrow('remove on it');
  expect(await check('mark')).toEqual({ exists: true });
});

it('follows changes into a collection that the user may not read', async () => {
  const feed = root.db('feed');
  const privileges = [
    { resource: { db: 'feed', collection: 'copy' }, actions: ['insert', 'update', 'remove'] },
    { resource: { db: 'feed', collection: '' }, actions: ['listCollections'] },
  ];
  await feed.command({ createRole: 'blind', privileges, roles: [] });
  await feed.command({ createUser: 'blind', pwd: 'password', roles: ['blind'] });
  const host = String(root.options.hosts[0]);
  await using source = new MongoDB({ client: root, database: 'feed' });
  await using connection = new MongoDB({ host, user: 'blind', password: 'password', database: 'feed' });
  const reader = new DBReader({ connection: source, source: 'items', dfSchema: SCHEMA, hwm: { name: 'items' } });
  const writer = new DBWriter({ connection, target: 'copy' });
  const strategy = new ChangeStreamStrategy({ store: new MemoryHWMStore() });
  await feed.collection<any>('items').insertMany([{ _id: 1 }, { _id: 2 }]);
  await strategy.run(async () => writer.run(await reader.run()));
  await feed.collection<any>('items').deleteOne({ _id: 1 });
  await strategy.run(async () => writer.run(await reader.run()));
  expect(await feed.collection('copy').find().toArray()).toEqual([{ _id: 2 }]);
});

it.each([{}, { serverApi: { version: '1', strict: true } }])('passes without users, with %j', async (options) => {
  const { mongo: connection } = monitored(await freshDatabase(), options);
  expect(await targetOf(new DBWriter({ connection, target: 'copy' }))!.check(SCHEMA)).toEqual({ exists: false });
});
