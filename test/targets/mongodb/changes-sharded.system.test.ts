import { Long, MongoClient } from 'mongodb';
import { DBWriter, MongoDB, t, verify } from 'tidemark';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { hasMongos, SHARDS, startShardedCluster, type ShardedCluster } from '../../../servers/sharded-cluster.js';
import { mirrored } from '../../changes/mirror.js';
import { range } from '../../support/reading.js';

const dfSchema = t.struct({ _id: t.any(), n: t.integer(), note: t.string().optional() });

describe.skipIf(!hasMongos)('a target on two shards', () => {
  let cluster: ShardedCluster;
  let client: MongoClient;

  beforeAll(async () => {
    cluster = await startShardedCluster();
    client = new MongoClient(cluster.uri);
    await client.db('admin').command({ enableSharding: 'copies', primaryShard: SHARDS[0] });
  });

  afterAll(async () => {
    await client?.close();
    await cluster?.stop();
  });

  it.each([
    ['_id', 'replace', 'delete'],
    ['n', 'replace', 'delete'],
    ['n', 'update', 'mark'],
  ] as const)('follows changes by the key %s, under %s and onDelete %s', async (key, operationType, onDelete) => {
    const { name, items, reader, strategy } = await mirrored({}, { dfSchema });
    const [admin, namespace] = [client.db('admin'), `copies.${name}`];
    await admin.command({ shardCollection: namespace, key: { [key]: 1 } });
    await admin.command({ split: namespace, middle: { [key]: 5 } });
    await admin.command({ moveChunk: namespace, find: { [key]: 5 }, to: SHARDS[1] });
    await using connection = new MongoDB({ uri: cluster.uri, database: 'copies' });
    const writer = new DBWriter({ connection, target: name, options: { operationType, onDelete } });
    const copy = client.db('copies').collection<any>(name);
    const sync = async () => {
      const results = await strategy.run(async () => writer.run(await reader.run()));
      const live = await copy.find({ _deletedAt: null }).sort({ _id: 1 }).toArray();
      expect(live).toEqual(await items.find().sort({ _id: 1 }).toArray());
      return results;
    };
    const documents = [...range(10), null, 'a', { $ref: 'others', $id: 1 }].map((_id, n) => ({ _id, n, note: 'x' }));
    await items.db.command({ insert: 'items', documents });
    await sync();
    await items.deleteMany({ n: { $in: [0, 9, 11] } });
    await items.updateMany({ n: { $in: [1, 8, 10, 12] } }, [
      { $set: { n: { $subtract: [12, '$n'] } } },
      { $unset: 'note' },
    ]);
    expect(await sync()).toEqual([{ rows: 4, inserted: 0, updated: 4, skipped: 0, deleted: 3 }]);
    await items.deleteOne({ _id: 2 });
    await items.insertMany([
      { _id: 0, n: 7 },
      { _id: Long.fromNumber(2), n: 2 },
    ]);
    await items.deleteMany({ _id: { $not: { $type: 'number' } } });
    await sync();
    expect(await copy.countDocuments({ _id: { $type: 'long' } })).toBe(1);
    expect(await copy.countDocuments()).toBe(onDelete === 'mark' ? 13 : 9);

    expect(await verify({ reader, writer })).toMatchObject({ rows: 9, examples: [] });
    await copy.updateOne({ _id: 3, n: 3 }, { $set: { note: 'damaged' } });
    await copy.deleteOne({ _id: 7, n: 7 });
    // Each shard keeps an _id unique only among its own documents.
    await copy.insertOne({ _id: key === 'n' ? 4 : 40, n: 9 });
    expect(await verify({ reader, writer })).toMatchObject({ missing: 1, different: 1, extra: 1 });
    expect(await verify({ reader, writer, repair: true })).toMatchObject({ repaired: 3 });
    await sync();
  });
});
