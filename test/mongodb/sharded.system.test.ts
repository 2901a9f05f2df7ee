import { join } from 'node:path';
import { MongoClient } from 'mongodb';
import {
  ChangeStreamStrategy,
  DataFrame,
  DBReader,
  DBWriter,
  IncrementalStrategy,
  loadJob,
  MemoryHWMStore,
  MongoDB,
  PaginateByCountPartitioner,
  SamplePartitioner,
  ShardedPartitioner,
  t,
} from 'tidemark';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { serversOf } from '../../src/mongodb/internals.js';
import { probe } from '../../src/mongodb/probe.js';
import { collectionCopy, folderCopy } from '../changes/copies.js';
import { liveThrough } from '../changes/scenarios.js';
import { jobFrom } from '../jobs/job-files.js';
import { freshDatabase } from '../support/database.js';
import { idsOf } from '../support/jobs.js';
import { runProgram } from '../support/processes.js';
import { monitored, range } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';
import { hasMongos, SHARDS, startShardedCluster, type ShardedCluster } from '../../servers/sharded-cluster.js';

const COUNT = 3000;
const dfSchema = t.struct({ _id: t.integer(), region: t.integer(), at: t.timestamp() });
const item = (_id: number, region = _id % 10) => ({ _id, region, at: new Date(_id * 1000) });

describe.skipIf(!hasMongos)('on two shards behind two routers', () => {
  let cluster: ShardedCluster;
  let client: MongoClient;
  let databases = 0;

  beforeAll(async () => {
    cluster = await startShardedCluster();
    client = new MongoClient(cluster.uri);
  });

  afterAll(async () => {
    await client?.close();
    await cluster?.stop();
  });

  /** A collection with documents on both shards. A ranged key is cut at `middle`. */
  async function sharded(key: object, middle?: object) {
    const name = `sharded_${databases++}`;
    const [admin, namespace] = [client.db('admin'), `${name}.items`];
    const move = (to: string) => admin.command({ moveChunk: namespace, find: middle, to });
    await admin.command({ enableSharding: name, primaryShard: SHARDS[0] });
    await admin.command({ shardCollection: namespace, key });
    if (middle) await admin.command({ split: namespace, middle });
    const items = client.db(name).collection<any>('items');
    const warnings: string[] = [];
    const connection = new MongoDB({
      uri: cluster.uri,
      database: name,
      logger: { warn: (text) => warnings.push(text) },
    });
    onTestFinished(() => connection.close());
    const documents = range(COUNT).map((_id) => item(_id));
    return {
      connection,
      items,
      warnings,
      // In order, the router would make a round trip at each change of shard.
      fill: () => items.insertMany(documents, { ordered: false }),
      moveUpperHalf: () => move(SHARDS[1]),
      sharding: () => client.db('config').collection<any>('collections').findOne({ _id: namespace }),
    };
  }

  it.each([
    [{ _id: 'hashed' }, undefined],
    [
      { region: 1, _id: 1 },
      { region: 5, _id: 0 },
    ],
  ])('reads each row once by the key %j, on the fast path', async (key, middle) => {
    const { connection, fill, moveUpperHalf, warnings } = await sharded(key, middle);
    if (middle) await moveUpperHalf();
    await fill();
    for (const partitioner of [
      undefined,
      new ShardedPartitioner(),
      new SamplePartitioner({ sizeMB: 0.03 }),
      new PaginateByCountPartitioner({ count: 5 }),
    ]) {
      // Many small replies, each of which must be asked of the router that holds the cursor.
      const reader = new DBReader({ connection, source: 'items', dfSchema, options: { partitioner, batchSize: 50 } });
      expect((await reader.explain()).partitions.length > 1).toBe(partitioner !== undefined);
      expect(idsOf(await (await reader.run()).toArray())).toEqual(range(COUNT));
    }
    expect(warnings).toEqual([]);
  });

  it('gives each row of a snapshot once across a lost cursor, without the tokens of a scan', async () => {
    const { connection, fill, warnings } = await sharded({ _id: 'hashed' });
    await fill();
    // Only the router that holds a cursor can kill it.
    const uri = `mongodb://${client.options.hosts[0]}`;
    const { mongo, client: own, sent } = monitored({ uri, name: connection.database, warnings });
    const frame = await new DBReader({
      connection: mongo,
      source: 'items',
      dfSchema,
      options: { batchSize: 50 },
    }).run();
    const batches = [];
    for await (const batch of frame) {
      if (batches.push(batch.toRows()) !== 3) continue;
      await own.db(connection.database).command({ killCursors: 'items', cursors: [sent('getMore')[0].getMore] });
    }
    expect(idsOf(batches.flat())).toEqual(range(COUNT));
    expect(sent('find').map((find) => find.$_requestResumeToken)).toEqual([undefined, undefined]);
  });

  it('loses and repeats nothing while a chunk moves, and goes on from the mark', async () => {
    const { connection, items, fill, moveUpperHalf } = await sharded({ region: 1 }, { region: 5 });
    await items.createIndex({ at: 1 });
    await fill();
    const strategy = new IncrementalStrategy({ store: new MemoryHWMStore() });
    const options = { batchSize: 50, partitioner: new PaginateByCountPartitioner({ count: 5 }) };
    const reader = new DBReader({
      connection,
      source: 'items',
      dfSchema,
      options,
      hwm: { name: 'a', expression: 'at' },
    });
    const run = (meddle?: () => Promise<unknown>) =>
      strategy.run(async () => {
        const batches = [];
        for await (const batch of await reader.run()) if (batches.push(batch.toRows()) === 3) await meddle?.();
        return idsOf(batches.flat());
      });
    expect(await run(moveUpperHalf)).toEqual(range(COUNT));
    await items.insertMany(range(20, COUNT).map((_id) => item(_id)));
    expect(await run()).toEqual(range(20, COUNT));
  });

  it.each([
    ['resumes a read that broke off', [], range(COUNT)],
    [
      'throws rather than drop a row whose _id is on both shards',
      range(COUNT),
      expect.stringContaining('an _id came twice'),
    ],
  ])('%s', async (_, twins, outcome) => {
    const { connection, items, moveUpperHalf } = await sharded({ region: 1 }, { region: 5 });
    await moveUpperHalf();
    await items.insertMany(range(COUNT).map((_id) => item(_id, _id < COUNT / 2 ? 0 : 9)));
    if (twins.length > 0) await items.insertMany(twins.map((_id) => item(_id, _id < COUNT / 2 ? 9 : 0)));
    for (const host of client.options.hosts) {
      await using router = new MongoClient(`mongodb://${host}`);
      const data = { failCommands: ['getMore'], errorCode: 43, namespace: items.namespace };
      await router.db('admin').command({ configureFailPoint: 'failCommand', mode: { times: 1 }, data });
    }
    const reader = new DBReader({ connection, source: 'items', dfSchema, options: { batchSize: 50 } });
    expect(await (await reader.run()).toArray().then(idsOf, ({ message }) => message)).toEqual(outcome);
  });

  it('learns from a router which of its connections it works for', async () => {
    const { items } = await sharded({ _id: 1 }, { _id: COUNT / 2 });
    const own = new MongoClient(`mongodb://${client.options.hosts[0]}/${items.dbName}`);
    onTestFinished(() => own.close());
    await own.connect();
    const waiting = own.db().collection('items').watch([], { maxAwaitTimeMS: 600_000 }).next();
    waiting.catch(() => {});
    const [router] = serversOf(own);
    const statesOf = async (list: 'checkedOut' | 'connections') => [...router.pool![list]!].map(await probe(router));
    await expect.poll(() => statesOf('checkedOut'), { timeout: 20_000 }).toEqual(['working']);
    await items.insertOne(item(0));
    await waiting;
    expect(await statesOf('connections')).toEqual(['absent']);
  });

  it('gives every row from a secondary while a chunk moves and is cleaned up', async () => {
    const { connection, items, fill } = await sharded({ _id: 1 }, { _id: COUNT / 2 });
    await fill();
    await items.insertOne(item(COUNT), { writeConcern: { w: 2 } });
    const options = { batchSize: 50, readPreference: 'secondaryPreferred' } as const;
    const move = { moveChunk: items.namespace, find: { _id: COUNT }, to: SHARDS[1], _waitForDelete: true };
    const batches = [];
    for await (const batch of await new DBReader({ connection, source: 'items', dfSchema, options }).run())
      if (batches.push(batch.toRows()) === 2) await client.db('admin').command(move);
    expect(idsOf(batches.flat())).toEqual(range(COUNT + 1));
  });

  it.each(['a collection', 'files'])(
    'keeps a copy in %s equal under random traffic, while a chunk moves',
    async (place) => {
      const { items } = await sharded({ region: 1 }, { region: 5 });
      const source = { uri: `${cluster.uri}${items.dbName}`, client, db: client.db(items.dbName) };
      const move = (to: string) => () =>
        client.db('admin').command({ moveChunk: items.namespace, find: { region: 5 }, to, _waitForDelete: true });
      const moves = [SHARDS[1], SHARDS[0], SHARDS[1]].map(move);
      await liveThrough(source, place === 'files' ? await folderCopy() : collectionCopy(await freshDatabase()), moves);
    },
  );

  it('catches up with the very last write, though another shard has written at the same cluster time', async () => {
    const { connection, items, moveUpperHalf } = await sharded({ region: 1 }, { region: 5 });
    await moveUpperHalf();
    const reader = new DBReader({ connection, source: 'items', dfSchema, hwm: { name: 'a' } });
    const strategy = new ChangeStreamStrategy({ store: new MemoryHWMStore() });
    const run = async () => idsOf((await strategy.run(async () => (await reader.run()).toArray())).flat());
    await run();
    for (const round of range(12)) {
      // The two shards commit side by side, and so often at one time.
      const pair = [item(2 * round, 0), item(2 * round + 1, 9)];
      await client.withSession((session) => session.withTransaction(() => items.insertMany(pair, { session })));
      expect(await run()).toEqual(idsOf(pair));
    }
  });

  it('gives the status of a job, though a shard is idle', async () => {
    const { connection, items } = await sharded({ _id: 1 }, { _id: 10 });
    await client.db(connection.database).createCollection('idle');
    const streams = ['items', 'idle'].map((source) => ({
      reader: { source, dfSchema: '_id INT', hwm: { name: source } },
      writer: { path: source, format: 'jsonl' },
    }));
    const options = { uri: cluster.uri, database: connection.database };
    const { job } = await jobFrom({ store: { path: 'state' }, streams }, options);
    await job.run();
    await items.insertOne(item(1));
    const notes = [expect.stringContaining('unknown through a router')];
    expect((await job.status()).streams).toMatchObject([
      { state: 'behind', oplogLeftMs: null, notes },
      { state: 'current', lagMs: 0 },
    ]);
  });

  it('replaces by _id, where the last row wins', async () => {
    const { connection, items } = await sharded({ _id: 'hashed' });
    await items.insertOne(item(7, 99));
    const rows = [...range(600).map((_id) => item(_id)), item(3, 42)];
    await new DBWriter({ connection, target: 'items' }).run(DataFrame.from(rows, dfSchema));
    expect(await items.find().sort({ _id: 1 }).toArray()).toEqual(
      range(600).map((_id) => item(_id, _id === 3 ? 42 : undefined)),
    );
  });

  it.each([
    [{}, false],
    [{ ordered: false }, false],
    [{ operationType: 'update' }, false],
    [{ idFieldList: 'at' }, false],
    [{}, true],
  ] as const)(
    'writes by id under another key, where rows change shard: %j, key hidden: %s',
    async (options, isHidden) => {
      const { connection, items, moveUpperHalf } = await sharded({ region: 1 }, { region: 5 });
      await moveUpperHalf();
      await items.createIndex({ tags: 1, at: 1 });
      await items.insertMany([...range(19).map((_id) => ({ ...item(_id), tags: [1] })), { _id: 19, at: item(19).at }]);
      for (const host of isHidden ? client.options.hosts : []) {
        await using router = new MongoClient(`mongodb://${host}`);
        const data = { failCommands: ['find'], errorCode: 13, namespace: 'config.collections' };
        await router.db('admin').command({ configureFailPoint: 'failCommand', mode: 'alwaysOn', data });
        onTestFinished(async () => {
          await using again = new MongoClient(`mongodb://${host}`);
          await again.db('admin').command({ configureFailPoint: 'failCommand', mode: 'off' });
        });
      }
      const rows = [...range(30).map((_id) => item(_id, (_id + 2) % 10)), item(25, 0), item(25, 9)];
      const result = await new DBWriter({ connection, target: 'items', options }).run(DataFrame.from(rows, dfSchema));
      expect(result).toEqual({ rows: 32, inserted: 10, updated: 22, skipped: 0 });
      expect(await items.find().project({ tags: 0 }).sort({ _id: 1 }).toArray()).toEqual(
        range(30).map((_id) => item(_id, _id === 25 ? 9 : (_id + 2) % 10)),
      );
    },
  );

  it('keeps a time series sharded through an overwrite', async () => {
    const { connection } = await sharded({ _id: 1 });
    const db = client.db(connection.database);
    const timeseries = { timeField: 'at', metaField: 'region' };
    await db.admin().command({ shardCollection: `${db.databaseName}.series`, key: { region: 1 }, timeseries });
    await db.collection<any>('series').insertOne(item(1));
    const writer = new DBWriter({ connection, target: 'series', options: { ifExists: 'overwrite' } });
    await writer.run(DataFrame.from([item(2)], dfSchema));
    expect(await db.collection('series').find().toArray()).toEqual([item(2)]);
    expect((await db.command({ collStats: 'series' })).sharded).toBe(true);
  });

  it('reads by chunks and overwrites under the strict Stable API', async () => {
    const { connection, items, fill, sharding, warnings } = await sharded({ _id: 'hashed' });
    await fill();
    const serverApi = { version: '1', strict: true };
    const { mongo } = monitored({ uri: cluster.uri, name: connection.database, warnings }, { serverApi });
    const options = { partitioner: new ShardedPartitioner() };
    const frame = await new DBReader({ connection: mongo, source: 'items', dfSchema, options }).run();
    await new DBWriter({ connection: mongo, target: 'items', options: { ifExists: 'overwrite' } }).run(frame);
    expect([await items.countDocuments(), (await sharding()).key, warnings]).toEqual([COUNT, { _id: 'hashed' }, []]);
  });

  it('keeps the shard key through an overwrite', async () => {
    const { connection, items, fill, moveUpperHalf, sharding } = await sharded({ region: 1 }, { region: 5 });
    await moveUpperHalf();
    await fill();
    const rows = range(20, COUNT).map((_id) => item(_id));
    const writer = new DBWriter({ connection, target: 'items', options: { ifExists: 'overwrite' } });
    await writer.run(DataFrame.from(rows, dfSchema));
    expect([await items.find().sort({ _id: 1 }).toArray(), (await sharding()).key]).toEqual([rows, { region: 1 }]);
  });

  it('gets a job from init that keeps both documents of an id that two shards have', async () => {
    const name = `sharded_${databases++}`;
    await client.db('admin').command({ shardCollection: `${name}.items`, key: { region: 'hashed' } });
    const items = client.db(name).collection<any>('items');
    // Each shard takes one of these, and refuses the others.
    await Promise.allSettled(range(20).map((region) => items.insertOne({ _id: 1, region })));
    const [cwd, target] = await Promise.all([tempFolder(), freshDatabase()]);
    const args = ['init', '--uri', cluster.uri, '--database', name, '--to', target.uri];
    expect((await runProgram('cli/main.ts', args, { cwd })).stdout).toContain('which its shards repeat');
    const job = await loadJob(join(cwd, 'job.yml'));
    await job.run().finally(() => job.close());
    expect(await target.db.collection('items').countDocuments({ _sourceId: 1 })).toBe(2);
  });
});
