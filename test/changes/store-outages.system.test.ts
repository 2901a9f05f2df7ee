import { mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { MongoClient } from 'mongodb';
import { ConfigError, FileHWMStore, MongoDB, MongoHWMStore } from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startReplicaSet } from '../../servers/replica-set.js';
import { tempFolder } from '../support/temp-folder.js';
import { until, usersStore, withItems } from './lease-support.js';
import { itemsUpTo } from './mirror.js';

describe('a follower whose store fails', () => {
  async function following() {
    const outage: { failure?: () => Promise<never> } = {};
    const store = usersStore(undefined, (_, call) => outage.failure?.() ?? call());
    const mirror = await withItems({ store, leaseMs: 400 });
    const follower = mirror.follow();
    await until(async () => expect((await store.history('items')).length).toBeGreaterThan(1));
    return { ...mirror, ...follower, outage };
  }

  it.each([
    ['an error of its own', new TypeError('fetch failed')],
    ['a string', 'down'],
  ])('outlasts %s', async (_, thrown) => {
    const { outage, items, rows, warnings, store, end } = await following();
    const { revision } = (await store.get('items'))!;
    outage.failure = () => Promise.reject(thrown);
    await items.insertOne({ _id: 2, n: 0 });
    await until(() => expect(warnings.length).toBeGreaterThan(1));
    outage.failure = undefined;
    await until(async () => expect((await store.get('items'))!.revision).toBeGreaterThan(revision));
    await until(() => expect(rows()).toEqual(itemsUpTo(3)));
    await end();
    for (const warning of warnings) expect(warning).toMatch(/is held up, and tries again.*(fetch failed|"down")/);
  });

  it.each([
    ['a ConfigError', new ConfigError('The key has expired.')],
    ["an SQL driver's refused login", Object.assign(new Error('password authentication failed'), { code: '28P01' })],
  ])('ends on %s', async (_, thrown) => {
    const { outage, items, ended } = await following();
    outage.failure = () => Promise.reject(thrown);
    await items.insertOne({ _id: 2, n: 0 });
    await expect(ended).rejects.toBe(thrown);
  });

  it('stops at the signal though the store never answers', async () => {
    const { outage, end } = await following();
    outage.failure = () => new Promise(() => {});
    await expect(end()).resolves.toBeUndefined();
  });

  it('ends where the folder cannot hold the mark', async () => {
    const store = new FileHWMStore({ path: await tempFolder() });
    await store.setLease('items', undefined, undefined);
    mkdirSync(join(store.path, readdirSync(store.path)[0].replace(/\.lease$/, '')));
    await expect((await withItems({ store })).follow().ended).rejects.toThrow(/cannot be used: EISDIR/);
  });

  it("outlasts an outage of the store's own server, and ends when that refuses the user", async () => {
    const server = await startReplicaSet({ auth: { user: 'root', password: 'root-secret' } });
    const admin = new MongoClient(server.uri);
    const uri = server.uri.replace('root:root-secret', 'marks:marks-secret');
    const connection = new MongoDB({ uri: `${uri}&appName=marks`, database: 'state' });
    onTestFinished(() => Promise.all([connection.close(), admin.close()]).then(server.stop));
    const command = (body: object) => admin.db('admin').command(body);
    const data = { failCommands: ['find', 'update'], errorCode: 11602, appName: 'marks' };
    await command({ createUser: 'marks', pwd: 'marks-secret', roles: [{ role: 'readWrite', db: 'state' }] });
    const store = new MongoHWMStore({ connection });
    const { follow, items, rows, warnings } = await withItems({ store, leaseMs: 1000 });
    const { ended } = follow();
    await until(() => expect(rows()).toHaveLength(2));

    await command({ configureFailPoint: 'failCommand', mode: 'alwaysOn', data });
    await items.insertOne({ _id: 2, n: 0 });
    await until(() => expect(warnings).toContainEqual(expect.stringContaining('is held up')));
    await command({ configureFailPoint: 'failCommand', mode: 'off' });
    await items.insertOne({ _id: 3, n: 0 });
    await until(() => expect(rows()).toEqual(itemsUpTo(4)));

    await command({ dropUser: 'marks' });
    await items.insertOne({ _id: 4, n: 0 });
    await expect(ended).rejects.toThrow(/Check the user and the password|whose roles allow it/);
  });
});
