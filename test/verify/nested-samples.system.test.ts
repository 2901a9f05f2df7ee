import { ObjectId, type Document } from 'mongodb';
import { DBReader, DBWriter, verify } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { hasSharedData, loadShared } from '../support/shared-data.js';
import { EQUAL } from './copies.js';
import { mended } from './mended.js';
import { shortenDelays } from './short-delays.js';

shortenDelays();

describe.skipIf(!hasSharedData)('public sample data under nested tables', () => {
  async function loaded(source: string, pipeline?: Document[]) {
    const [{ db, mongo }, { postgres, sql }] = await Promise.all([freshDatabase(), freshPostgres()]);
    const documents = loadShared(source);
    await db.collection(source).insertMany(documents);
    const dfSchema = await mongo.inferSchema(source, { pipeline, sampleSize: documents.length });
    const reader = new DBReader({ connection: mongo, source, dfSchema, pipeline });
    const writer = new DBWriter({ connection: postgres, target: 'copy', options: { nested: 'tables' } });
    await writer.run(await reader.run());
    return { ends: { reader, writer }, sql, documents, collection: db.collection(source) };
  }

  it.each([
    ['accounts', { products: 'Commodity' }, `'Commodity' = any(products)`],
    ['countries', { 'name.common': /^A/ }, `name__common like 'A%'`],
    ['profiles', { 'lockStats.timeLockedMicros.r': { $gt: 100 } }, '"lockStats__timeLockedMicros__r" > 100'],
    ['theaters', { 'location.address.state': 'CA' }, `location__address__state = 'CA'`],
  ])('loads %s', async (source, filter, where) => {
    const { ends, sql, documents, collection } = await loaded(source);
    expect(await verify(ends)).toMatchObject({ ...EQUAL, rows: documents.length });
    expect(await sql(`select from copy where ${where}`)).toHaveLength(await collection.countDocuments(filter));
  });

  // None of them has an array of documents, so a pipeline makes one.
  it('has a damaged child row mended', async () => {
    const pipeline = [{ $project: { translations: { $objectToArray: '$translations' } } }];
    const { ends, sql } = await loaded('countries', pipeline);
    const [{ _parent_id, _index }] = await sql(
      `update copy__translations set v__common = 'Norway' where k = 'deu' and v__common = 'Norwegen' returning *`,
    );
    expect(await mended(ends)).toEqual([
      [new ObjectId(_parent_id as string), 'different', `translations[${_index}].v.common`],
    ]);
  });
});
