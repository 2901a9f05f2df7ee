import { hash } from 'node:crypto';
import { Long } from 'mongodb';
import type { Schema } from 'tidemark';
import { loadDocuments, withDriver, withTidemark, type Library } from '../connected.js';
import { plainScan } from '../floor.js';
import type { Contender, Scenario } from '../scenario.js';
import { shapes, type Shape } from '../workloads/shapes.js';

/** Hashes rows whatever the order of the rows and of their fields. */
class RowDigest {
  rows = 0;
  private sum = 0;

  constructor(private readonly read: Shape['read']) {}

  add(row: Record<string, unknown>): void {
    const sorted = (_: string, value: unknown): unknown => {
      if (typeof value === 'bigint' || value instanceof Long) return Number(String(value));
      return value?.constructor === Object
        ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
        : value;
    };
    this.sum += parseInt(
      hash('md5', JSON.stringify(this.read?.map((name) => row[name]) ?? row, sorted)).slice(0, 7),
      16,
    );
  }

  toString(): string {
    return `${this.rows} rows; hashed to ${this.sum}`;
  }
}

/** Hashing is slow, so the checking round takes one row in 16. */
const isChecked = (id: unknown): boolean => String(id).endsWith('0');

async function schemaFor({ t, connection }: Library, read: Shape['read']): Promise<Schema<Record<string, unknown>>> {
  // The first documents hold every variety, since the shapes repeat.
  const inferred = await connection.inferSchema('shape', {
    pipeline: [{ $sort: { _id: 1 } }, { $limit: read ? 10 : 2000 }],
    sampleSize: 2000,
  });
  const fields = inferred.fields.filter(({ name }) => name === '_id' || (read?.includes(name) ?? true));
  return t.struct(Object.fromEntries(fields.map(({ name, type }) => [name, type])));
}

/** For a read of a few fields, whose time is mostly the server's. */
function projectingFloor(read: readonly string[]): Contender {
  // As tidemark's, with the name that keeps the server from answering out of an index.
  const projection = Object.fromEntries(['_id', ...read, 'tidemark_uncovered'].map((name) => [name, 1]));
  return withDriver(async (db, { time }) => `${await time(() => plainScan(db, 'shape', { projection }))} rows`);
}

function scenarioOf({ description, size, make, read }: Shape): Scenario {
  const projection = read && Object.fromEntries(read.map((name) => [name, 1]));
  const driver = withDriver(async (db, { thorough, time }) => {
    const digest = new RowDigest(read);
    await time(async () => {
      for await (const row of db.collection('shape').find({}, { batchSize: 16_384, projection })) {
        digest.rows++;
        if (thorough && isChecked(row._id)) digest.add(row);
      }
    });
    return String(digest);
  });

  const batches = withTidemark(async (library, { thorough, time }) => {
    const { DBReader, connection } = library;
    const dfSchema = await schemaFor(library, read);
    const digest = new RowDigest(read);
    await time(async () => {
      for await (const batch of await new DBReader({ connection, source: 'shape', dfSchema }).run()) {
        digest.rows += batch.numRows;
        if (thorough) for (const row of batch) if (isChecked(row._id)) digest.add(row);
      }
    });
    return String(digest);
  });

  return {
    description: `Decode documents with ${description}.`,
    defaultSize: size,
    load: (db, count) => loadDocuments(db, 'shape', count, make),
    contenders: { driver, ...(read && { floor: projectingFloor(read) }), batches },
    comparisons: read
      ? [
          ['batches', 'driver'],
          ['batches', 'floor', 0.833],
        ]
      : [['batches', 'driver', 4]],
  };
}

export const readShapes: Record<string, Scenario> = Object.fromEntries(
  Object.entries(shapes).map(([name, shape]) => [`read-${name}`, scenarioOf(shape)]),
);
