import { MongoClient } from 'mongodb';
import { MongoMemoryServer } from 'mongodb-memory-server-core';
import {
  DataFrame,
  DBReader,
  DBWriter,
  IncrementalStrategy,
  MemoryHWMStore,
  MongoDB,
  MongoHWMStore,
  t,
} from 'tidemark';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { freePort } from '../../../servers/free-port.js';
import { startReplicaSet, type ReplicaSet } from '../../../servers/replica-set.js';
import { errorOf } from '../../support/reading.js';

let set: ReplicaSet;
let client: MongoClient;
let connection: MongoDB;

beforeAll(async () => {
  set = await startReplicaSet();
  client = new MongoClient(set.uri, { appName: 'writer' });
  connection = new MongoDB({ client, database: 'shop' });
});

afterAll(async () => {
  await client?.close();
  await set?.stop();
});

const write = (target: string, options: any = {}) =>
  new DBWriter({ connection, target, options }).run(DataFrame.from([{ _id: 1 }], t.struct({ _id: t.integer() })));
const fail = (command: string, data: object) =>
  client.db('admin').command({
    configureFailPoint: 'failCommand',
    mode: { times: 1 },
    data: { failCommands: [command], ...data },
  });
const label = { errorLabels: ['RetryableWriteError'] };

it.each([
  ['insert', { errorCode: 133 }],
  ['insert', { errorCode: 112, ...label }],
  ['insert', { writeConcernError: { code: 64, errmsg: 'late' }, ...label }],
  ['hello', { errorCode: 133, appName: 'writer' }],
])('sends %s again after %j', async (command, data) => {
  await client.db('shop').dropDatabase();
  await fail(command, data);
  expect((await write('again')).inserted).toBe(1);
});

it.each([
  ['renameCollection', 'was overwritten, but the write concern was not met', 1],
  ['create', 'was not overwritten, because the write concern was not met', 0],
])('tells what an unmet concern on %s has left', async (command, message, written) => {
  await fail(command, { writeConcernError: { code: 64, errmsg: 'late' } });
  const error = await errorOf(write(command, { ifExists: 'overwrite' }));
  expect(error).toMatchObject({ code: 'WRITE', written, message: expect.stringContaining(message) });
  expect(await client.db('shop').collection(command).countDocuments()).toBe(written);
});

it('waits for a slow write, and gives up a majority that a set with an arbiter cannot reach', async () => {
  const writeConcern = { w: 'majority' };
  await fail('insert', { blockConnection: true, blockTimeMS: 15_000 });
  expect((await write('slow', { writeConcern })).inserted).toBe(1);

  // A primary, an arbiter, and a secondary that is down.
  const admin = client.db('admin');
  const { config } = await admin.command({ replSetGetConfig: 1 });
  const { instanceInfo } = set.members[0];
  const arbiter = await MongoMemoryServer.create({
    binary: instanceInfo!.instance.binaryOpts,
    instance: { replSet: config._id, storageEngine: 'wiredTiger', args: ['--nounixsocket'] },
  });
  try {
    await admin.command({ setDefaultRWConcern: 1, defaultWriteConcern: { w: 1 } });
    config.members.push(
      { _id: 1, host: `127.0.0.1:${arbiter.instanceInfo!.port}`, arbiterOnly: true },
      { _id: 2, host: `127.0.0.1:${await freePort()}`, priority: 0 },
    );
    await admin.command({ replSetReconfig: { ...config, version: config.version + 1 }, force: true });
    const mark = { name: 'a', kind: 'field', source: 's', expression: 'n', type: 'number', value: 1 } as const;
    await client
      .db('shop')
      .collection('slow')
      .insertOne({}, { writeConcern: { w: 1 } });
    const reader = new DBReader({
      connection,
      source: 'slow',
      dfSchema: t.struct({ _id: t.any() }),
      hwm: { name: 'a', expression: '_id' },
    });
    const reading = errorOf(new IncrementalStrategy({ store: new MemoryHWMStore() }).run(() => reader.run()));
    const errors = await Promise.all(
      [
        write('appended', { writeConcern }),
        write('overwritten', { writeConcern, ifExists: 'overwrite' }),
        new MongoHWMStore({ connection }).set(mark, undefined),
      ].map(errorOf),
    );
    for (const error of errors)
      expect(error).toMatchObject({ code: 'WRITE', message: expect.stringContaining('arbiter') });
    expect(await reading).toMatchObject({ code: 'CONNECTION', message: expect.stringContaining('arbiter') });
  } finally {
    await arbiter.stop();
  }
}, 120_000);
