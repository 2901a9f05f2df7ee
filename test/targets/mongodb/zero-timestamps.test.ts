import { Timestamp } from 'mongodb';
import { DataFrame, DBReader, DBWriter, t, verify, type WriteOptions } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshDatabase } from '../../support/database.js';
import { proxied } from '../../support/proxy.js';
import { monitored } from '../../support/reading.js';

const ZERO = new Timestamp({ t: 0, i: 0 });
const dfSchema = t.struct({ _id: t.integer(), v: t.any() });
const ROWS = [ZERO, new Timestamp({ t: 0, i: 1 }), ZERO].map((v, _id) => ({ _id, v }));

describe.each(['a server of today', 'an older server', 'the strict Stable API'])(
  'a timestamp of zero on %s',
  (kind) => {
    async function setUp() {
      const database = await freshDatabase();
      const { proxy, uri } = await proxied(database.uri);
      // The server then refuses the option as unknown.
      const misspell = (bytes: Buffer) => Buffer.from(bytes.toString('latin1').replace('EmptyTs', 'EmptyXs'), 'latin1');
      if (kind === 'an older server') proxy.toServer = misspell;
      const { mongo } = monitored(
        { ...database, uri },
        kind.includes('strict') ? { serverApi: { version: '1', strict: true } } : {},
      );
      const writer = (options: WriteOptions = {}) => new DBWriter({ connection: mongo, target: 'copy', options });
      return { ...database, copy: database.db.collection<any>('copy'), writer };
    }

    it('stays zero by every kind of write', async () => {
      const { copy, writer } = await setUp();
      const kinds: WriteOptions[] = [
        {},
        { operationType: 'update' },
        { ifExists: 'overwrite' },
        { operationType: 'insert' },
      ];
      for (const options of kinds) {
        await copy.deleteMany();
        if (options.operationType !== 'insert') await copy.insertOne({ _id: 0, v: 1 });
        expect(await writer(options).run(DataFrame.from(ROWS, dfSchema))).toMatchObject({ rows: 3 });
        expect(await copy.find().sort({ _id: 1 }).toArray(), JSON.stringify(options)).toEqual(ROWS);
      }
    });

    it('stays zero in a row without an id', async () => {
      const { copy, writer } = await setUp();
      await writer().run(DataFrame.from([{ v: ZERO }], t.struct({ v: t.any() })));
      expect(await copy.find().project({ _id: 0 }).toArray()).toEqual([{ v: ZERO }]);
    });

    it('is brought back by a repair', async () => {
      const { db, mongo, copy, writer } = await setUp();
      await db.collection<any>('items').updateOne({ _id: 0 }, { $set: { v: ZERO } }, { upsert: true });
      await copy.insertOne(ROWS[0]);
      const reader = new DBReader({ connection: mongo, source: 'items', dfSchema });
      expect(await verify({ reader, writer: writer(), repair: true })).toMatchObject({ repaired: 1, different: 0 });
      expect(await copy.find().toArray()).toEqual([ROWS[0]]);
    });
  },
);
