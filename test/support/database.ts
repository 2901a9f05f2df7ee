import { randomBytes } from 'node:crypto';
import { type Db, MongoClient } from 'mongodb';
import { ConnectionString } from 'mongodb-connection-string-url';
import { MongoDB } from 'tidemark';
import { inject, onTestFinished } from 'vitest';
import { sharedServer } from './shared-server.js';

export interface TestDatabase {
  readonly name: string;
  /** The shared server, with this database in the path. */
  readonly uri: string;
  /** The plain driver, to arrange and inspect data without the code under test. */
  readonly client: MongoClient;
  readonly db: Db;
  readonly mongo: MongoDB;
  /** What `mongo` has warned of so far. */
  readonly warnings: string[];
}

/** An empty database of the running test's own, dropped when that test ends. */
export async function freshDatabase(): Promise<TestDatabase> {
  const name = `test_${randomBytes(8).toString('hex')}`;
  const address = new ConnectionString(sharedServer(inject('serverUri')));
  address.pathname = `/${name}`;
  const uri = address.toString();

  const warnings: string[] = [];
  const ignore = (): void => {};
  const warn = (message: string): void => void warnings.push(message);
  const logger = { debug: ignore, info: ignore, warn, error: ignore };
  const mongo = new MongoDB({ uri, logger });
  const client = new MongoClient(uri);
  const db = client.db(name);

  onTestFinished(async () => {
    try {
      await mongo.close();
      await db.dropDatabase();
    } finally {
      await client.close();
    }
  });
  await client.connect();
  return { name, uri, client, db, mongo, warnings };
}
