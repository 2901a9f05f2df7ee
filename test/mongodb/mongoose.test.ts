import { BSONRegExp, Code, MaxKey, MinKey, ObjectId, Timestamp } from 'mongodb';
import mongoose9 from 'mongoose';
import mongoose8 from 'mongoose8';
import {
  DataFrame,
  DBReader,
  DBWriter,
  IncrementalStrategy,
  MongoDB,
  MongoHWMStore,
  PaginateBySizePartitioner,
  SamplePartitioner,
  SplitVectorPartitioner,
  t,
} from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { EveryType, everyTypeRows } from '../support/every-type.js';
import { range, rowsOf } from '../support/reading.js';

describe.each([
  ['8', mongoose8],
  ['9', mongoose9],
])('a client of Mongoose %s', (_, mongoose) => {
  async function borrow() {
    const own = await freshDatabase();
    const theirs = await mongoose.createConnection(own.uri).asPromise();
    onTestFinished(() => theirs.close());
    const connection = new MongoDB({ client: theirs.getClient(), database: own.name, logger: { warn() {} } });
    const stored = (name: string) => own.db.collection(name).find({}, { raw: true }).sort('_id').toArray();
    return { ...own, theirs, connection, stored };
  }

  it.each(['_id', 'at', 'ts'] as const)('copies what is new by %s, with its own ObjectId in where', async (field) => {
    const { db, theirs, connection } = await borrow();
    const shop = new mongoose.Types.ObjectId();
    let made = 0;
    const add = (count: number) =>
      db.collection('orders').insertMany(
        range(count).map((i) => ({
          shop: i === 0 ? new ObjectId() : new ObjectId(shop.toHexString()),
          at: new Date(++made),
          ts: new Timestamp({ t: made, i: 1 }),
        })),
      );
    const reader = new DBReader({
      connection,
      source: 'orders',
      dfSchema: t.struct({ _id: t.objectId(), shop: t.objectId(), at: t.timestamp(), ts: t.any() }),
      where: { shop },
      hwm: { name: 'orders', expression: field },
    });
    const strategy = new IncrementalStrategy({ store: new MongoHWMStore({ connection }) });
    const copy = () => strategy.run(async () => new DBWriter({ connection, target: 'copy' }).run(await reader.run()));

    await add(5);
    expect(await copy()).toMatchObject({ rows: 4 });
    await add(3);
    expect([await copy(), await copy()]).toMatchObject([{ rows: 2 }, { rows: 0 }]);
    // The client still serves its owner.
    const found = (name: string) => theirs.collection(name).find({ shop }).sort('_id').toArray();
    expect(await found('copy')).toEqual(await found('orders'));
    expect(await db.collection('copy').countDocuments()).toBe(6);
  });

  it('writes every type as our own driver does', async () => {
    const { mongo, connection, stored } = await borrow();
    const rare = [new MinKey(), new MaxKey(), new BSONRegExp('a', 'i'), new Code('f', { id: new ObjectId() })];
    const rows = everyTypeRows.map((row, _id) => ({ _id, row, rare }));
    const frame = DataFrame.from(rows as never, t.struct({ _id: t.integer(), row: EveryType, rare: t.any() }));
    await new DBWriter({ connection: mongo, target: 'ours' }).run(frame);
    await new DBWriter({ connection, target: 'theirs' }).run(frame);
    expect(await stored('theirs')).toHaveLength(2);
    expect(await stored('theirs')).toEqual(await stored('ours'));
  });

  it.each([SamplePartitioner, PaginateBySizePartitioner, SplitVectorPartitioner])(
    'overwrites from the partitions of %o, and keeps the indexes',
    async (Partitioner) => {
      const { db, connection, stored } = await borrow();
      await db.collection('items').insertMany(range(300).map(() => ({ text: 'x'.repeat(10_000) })));
      const partialFilterExpression = { _id: { $gt: new ObjectId() } };
      await db.collection('copy').createIndex({ n: 1 }, { partialFilterExpression });
      const options = { partitioner: new Partitioner({ sizeMB: 1 }), batchSize: 50 };
      const reader = new DBReader({
        connection,
        source: 'items',
        dfSchema: await connection.inferSchema('items'),
        options,
      });
      await new DBWriter({ connection, target: 'copy', options: { ifExists: 'overwrite' } }).run(await reader.run());
      expect(
        Buffer.concat((await stored('copy')) as never).equals(Buffer.concat((await stored('items')) as never)),
      ).toBe(true);
      expect((await db.collection('copy').indexes())[1]).toMatchObject({ partialFilterExpression });
    },
  );

  it('can come from clientFactory', async () => {
    const { uri, db } = await freshDatabase();
    const { insertedId: _id } = await db.collection('items').insertOne({});
    await using connection = new MongoDB({ uri, clientFactory: (given) => new mongoose.mongo.MongoClient(given) });
    const dfSchema = t.struct({ _id: t.objectId() });
    expect(await rowsOf(new DBReader({ connection, source: 'items', dfSchema, where: { _id } }))).toEqual([{ _id }]);
  });

  it('is named as the remedy for a Mongoose connection', async () => {
    const { theirs } = await borrow();
    expect(() => new MongoDB({ client: theirs as never, database: 'a' })).toThrow('getClient()');
  });
});
