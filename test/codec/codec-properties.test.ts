import fc from 'fast-check';
import type { Db } from 'mongodb';
import { DataFrame, DBReader, DBWriter, parseSchema } from 'tidemark';
import { describe, expect, it } from 'vitest';
import {
  collections,
  comparable,
  decode,
  deepSpecs,
  rowValue,
  schemaFor,
  SEED,
  wideSpecs,
  writtenValue,
} from '../support/arbitraries.js';
import { freshDatabase } from '../support/database.js';

async function contentsOf(db: Db, collection: string): Promise<unknown[]> {
  const documents = await db.collection<any>(collection).find({}, { raw: true }).sort({ _id: 1 }).toArray();
  return documents.map(decode);
}

describe.each([
  { shape: 'wide', specs: wideSpecs, maxDocuments: 12, numRuns: 60 },
  { shape: 'deep', specs: deepSpecs, maxDocuments: 2, numRuns: 8 },
])('generated $shape schemas', ({ specs, maxDocuments, numRuns }) => {
  const cases = collections(specs, maxDocuments);
  // Shrinking would cost thousands of round trips.
  const settings = { seed: SEED, numRuns, endOnFailure: true };

  it('read what the bson package reads', async () => {
    const { db, mongo } = await freshDatabase();
    const items = db.collection<any>('items');
    const property = fc.asyncProperty(
      cases,
      fc.integer({ min: 2, max: 12 }),
      async ({ spec, documents }, batchSize) => {
        await items.deleteMany();
        await items.insertMany(documents, { forceServerObjectId: true });
        const expected: any[] = (await contentsOf(db, 'items')).map((document) => rowValue(spec, document));
        const reader = new DBReader({
          connection: mongo,
          source: 'items',
          dfSchema: schemaFor(spec),
          hint: { _id: 1 },
          options: { batchSize },
        });

        const batches = [];
        for await (const batch of await reader.run()) batches.push(batch);
        expect(comparable(batches.flatMap((batch) => batch.toRows()))).toEqual(comparable(expected));
        for (const [name] of spec.fields) {
          const column = batches.flatMap((batch) =>
            Array.from({ length: batch.numRows }, (_, i) => batch.column(name).get(i)),
          );
          expect(comparable(column)).toEqual(
            comparable(expected.map((row) => (Object.hasOwn(row, name) ? row[name] : undefined))),
          );
        }
      },
    );
    await fc.assert(property, settings);
  });

  it.each(["a reader's frame", 'DataFrame.from'])('write from %s what the bson package reads back', async (origin) => {
    const { db, mongo } = await freshDatabase();
    const items = db.collection<any>('items');
    const property = fc.asyncProperty(cases, async ({ spec, documents }) => {
      await Promise.all([items.deleteMany(), db.collection('copy').deleteMany()]);
      await items.insertMany(documents, { forceServerObjectId: true });
      const rows = (await contentsOf(db, 'items')).map((document) => rowValue(spec, document));
      const dfSchema = schemaFor(spec);
      const frame =
        origin === 'DataFrame.from'
          ? DataFrame.from(rows, dfSchema)
          : await new DBReader({ connection: mongo, source: 'items', dfSchema }).run();

      await new DBWriter({ connection: mongo, target: 'copy' }).run(frame);
      expect(comparable(await contentsOf(db, 'copy'))).toEqual(comparable(rows.map((row) => writtenValue(spec, row))));
    });
    await fc.assert(property, { ...settings, numRuns: numRuns / 2 });
  });

  it('come back from their JSON, parsed or as text', () => {
    const property = fc.property(specs, fc.boolean(), (spec, coerces) => {
      const schema = coerces ? schemaFor(spec).coerce() : schemaFor(spec);
      for (const parsed of [parseSchema(schema.toJSON()), parseSchema(JSON.stringify(schema))]) {
        expect(parsed.toTypeScript()).toBe(schema.toTypeScript());
        expect(parsed.toJSON()).toEqual(schema.toJSON());
      }
    });
    fc.assert(property, { seed: SEED, numRuns: numRuns * 4 });
  });
});
