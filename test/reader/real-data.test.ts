import { readFileSync } from 'node:fs';
import { DBReader, parseSchema, DBWriter, FileHWMStore, IncrementalStrategy, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { tempFolder } from '../support/temp-folder.js';
import { exactContents } from '../support/reading.js';
import { hasSharedData, loadShared, sharedPath } from '../support/shared-data.js';

const Account = t.struct({
  _id: t.objectId(),
  account_id: t.integer(),
  limit: t.integer(),
  products: t.array(t.string()),
});

const Theater = t.struct({
  _id: t.objectId(),
  theaterId: t.integer(),
  location: t.struct({
    address: t.struct({
      street1: t.string(),
      street2: t.string().nullable().optional(),
      city: t.string(),
      state: t.string(),
      zipcode: t.string(),
    }),
    geo: t.struct({ type: t.string(), coordinates: t.array(t.double()) }),
  }),
});

const counts = ['keyUpdates', 'millis', 'ntoreturn', 'ntoskip', 'numYield', 'responseLength', 'nreturned'];
const Profile = t.struct({
  _id: t.objectId(),
  ts: t.timestamp(),
  ...Object.fromEntries(['client', 'ns', 'op', 'user'].map((name) => [name, t.string()])),
  ...Object.fromEntries(counts.map((name) => [name, t.integer().optional()])),
  ...Object.fromEntries(['command', 'query'].map((name) => [name, t.map(t.any()).optional()])),
  nscanned: t.any().optional(),
  cursorid: t.any().optional(),
  lockStats: t.map(t.map(t.integer())),
});

/** Loads the parts one after another, with a run after each and one more at the end. Inserts fail on any repeat. */
async function copyInParts(dfSchema: any, expression: string, parts: any[][]) {
  const { db, mongo, warnings } = await freshDatabase();
  await db.collection('source').createIndex({ [expression]: 1 });
  const strategy = new IncrementalStrategy({ store: new FileHWMStore({ path: await tempFolder() }) });
  const reader = new DBReader({ connection: mongo, source: 'source', dfSchema, hwm: { name: 'copy', expression } });
  const inserter = new DBWriter({ connection: mongo, target: 'inserted', options: { operationType: 'insert' } });
  const replacer = new DBWriter({ connection: mongo, target: 'replaced' });
  for (const part of [...parts, []]) {
    if (part.length > 0) await db.collection('source').insertMany(part);
    await strategy.run(async () => {
      const frame = await reader.run();
      for (const writer of [inserter, replacer])
        expect(await writer.run(frame)).toMatchObject({ rows: part.length, inserted: part.length });
    });
  }
  const source = await exactContents(db, 'source');
  expect(await exactContents(db, 'inserted')).toEqual(source);
  expect(await exactContents(db, 'replaced')).toEqual(source);
  expect(warnings).toEqual([]);
}

function cutAt<Item>(items: Item[], first: number, second: number): Item[][] {
  return [items.slice(0, first), items.slice(first, second), items.slice(second)];
}

describe.skipIf(!hasSharedData)('public collections', () => {
  it.each([
    ['accounts', Account],
    ['theaters', Theater],
  ])('copies %s by _id over three runs', async (name, schema) => {
    const documents = loadShared(name).sort((a, b) => String(a._id).localeCompare(String(b._id)));
    await copyInParts(schema, '_id', cutAt(documents, 500, 1100));
  });

  it.each(['accounts', 'theaters', 'profiles', 'countries'])(
    'infers %s and copies it with equal values',
    async (name) => {
      const { db, mongo } = await freshDatabase();
      await db.collection('source').insertMany(loadShared(name));
      for (const mapMinKeys of [250, 5]) {
        const dfSchema = await mongo.inferSchema('source', { sampleSize: 2000, mapMinKeys });
        await new DBWriter({ connection: mongo, target: 'copy' }).run(
          await new DBReader({ connection: mongo, source: 'source', dfSchema }).run(),
        );
        const [source, copy] = await Promise.all(
          ['source', 'copy'].map((collection) => db.collection(collection).find().toArray()),
        );
        expect(copy).toStrictEqual(source);
      }
    },
  );

  it.each(['accounts', 'theaters'])('reads %s through the schema that Spark inferred', async (name) => {
    const { db, mongo } = await freshDatabase();
    await db.collection('source').insertMany(loadShared(name));
    const dfSchema = parseSchema(readFileSync(sharedPath('peers', `${name}.spark-schema.json`), 'utf8'));
    const rows = await (await new DBReader({ connection: mongo, source: 'source', dfSchema }).run()).toArray();
    const withoutNulls = (value: unknown) => JSON.parse(JSON.stringify(value, (_, part) => part ?? undefined));
    expect(withoutNulls(rows)).toEqual(withoutNulls(await db.collection('source').find().toArray()));
  });

  it('copies profiles by ts, cut in the middle of ties', async () => {
    const documents = loadShared('profiles').sort((a, b) => a.ts - b.ts);
    const tieAfter = (from: number) => documents.findIndex(({ ts }, i) => i > from && +ts === +documents[i - 1].ts);
    expect(tieAfter(1000)).toBeGreaterThan(1000);
    await copyInParts(Profile, 'ts', cutAt(documents, tieAfter(500), tieAfter(1000)));
  });
});
