import { MongoClient, type Db } from 'mongodb';
import type * as Tidemark from 'tidemark';
import type { Contender, Trial } from './scenario.js';

/** A contender that gets a connected driver. */
export function withDriver(work: (db: Db, trial: Trial) => Promise<string>): Contender {
  return async (trial) => {
    const client = await MongoClient.connect(trial.uri);
    return work(client.db(), trial).finally(() => client.close());
  };
}

export type Library = typeof Tidemark & { readonly connection: Tidemark.MongoDB; readonly db: Db };

/** A contender that gets tidemark's names and a connection, and the driver for what is not timed. */
export function withTidemark(work: (library: Library, trial: Trial) => Promise<string>): Contender {
  return withDriver(async (db, trial) => work(await libraryOn(db), trial));
}

export async function libraryOn(db: Db): Promise<Library> {
  const tidemark = await import('tidemark');
  return { ...tidemark, db, connection: new tidemark.MongoDB({ client: db.client, database: db.databaseName }) };
}

/** Two requests at a time, so that the server works while the next documents are made. */
export async function loadDocuments(
  db: Db,
  collection: string,
  size: number,
  make: (n: number) => object,
  chunk: number = 2000,
): Promise<void> {
  let previous: Promise<unknown> | undefined;
  for (let start = 0; start < size; start += chunk) {
    const inserting = db
      .collection(collection)
      .insertMany(Array.from({ length: Math.min(chunk, size - start) }, (_, index) => make(start + index)));
    await previous;
    previous = inserting;
  }
  await previous;
}
