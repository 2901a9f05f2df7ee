import { DBReader } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshDatabase } from '../../support/database.js';
import { freshPostgres } from '../../support/postgres.js';
import { hasSharedData, loadShared } from '../../support/shared-data.js';
import { load } from './loading.js';

/** For each collection, the same questions as a filter and in SQL. */
const QUESTIONS: Record<string, [object, string][]> = {
  accounts: [
    [{ products: 'Commodity' }, `'Commodity' = any(products)`],
    [{ 'products.0': 'Derivatives', limit: { $gte: 10_000 } }, `products[1] = 'Derivatives' and "limit" >= 10000`],
  ],
  countries: [
    [{ 'languages.fra': 'French' }, `languages->>'fra' = 'French'`],
    [{ 'name.native.spa': { $exists: true } }, `name->'native' ? 'spa'`],
    [{ 'translations.jpn.common': /^ア/ }, `translations#>>'{jpn,common}' like 'ア%'`],
    [{ borders: [] }, `borders = '{}'`],
    [{ 'latlng.0': { $lt: -10.5 } }, 'latlng[1] < -10.5'],
  ],
  profiles: [
    [{ 'lockStats.timeLockedMicros.r': { $gt: 100 } }, `("lockStats"#>>'{timeLockedMicros,r}')::bigint > 100`],
    [{ 'command.drop': { $exists: true } }, `command ? 'drop'`],
    [{ 'query.student_id': { $lt: 100 } }, `query @? '$.student_id ? (@ < 100)'`],
    [{ ts: { $gt: new Date('2012-11-20T20:02:33.060Z') } }, `ts > '2012-11-20T20:02:33.060Z'`],
  ],
  theaters: [
    [{ 'location.address.state': 'CA' }, `location @> '{"address": {"state": "CA"}}'`],
    [{ 'location.address.street2': { $type: 'null' } }, `location#>'{address,street2}' = 'null'`],
    [{ 'location.address.street2': { $exists: false } }, `not location->'address' ? 'street2'`],
    [{ 'location.geo.coordinates.0': { $lte: -93.24565 } }, `(location#>>'{geo,coordinates,0}')::float8 <= -93.24565`],
  ],
};

describe.skipIf(!hasSharedData)('public sample data in PostgreSQL', () => {
  it.each(Object.keys(QUESTIONS))('gives the same counts as MongoDB for %s', async (source) => {
    const [{ db, mongo }, server] = await Promise.all([freshDatabase(), freshPostgres()]);
    const documents = loadShared(source);
    await db.collection(source).insertMany(documents);
    const dfSchema = await mongo.inferSchema(source, { sampleSize: documents.length });
    await load(server, source, await new DBReader({ connection: mongo, source, dfSchema }).run());

    const countOf = async (where: string) =>
      (await server.sql(`select count(*)::int from ${source} where ${where}`))[0].count;
    expect(await countOf('true')).toBe(documents.length);
    for (const [filter, where] of QUESTIONS[source]) {
      const count = await db.collection(source).countDocuments(filter);
      expect(count > 0 && count < documents.length, `${where} tells rows apart`).toBe(true);
      expect(await countOf(where), where).toBe(count);
    }
  });
});
