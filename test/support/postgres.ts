import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { Postgres } from 'tidemark/postgres';
import { inject, onTestFinished } from 'vitest';
import { sharedServer } from './shared-server.js';

export interface TestPostgres {
  /** The server, with this database in the path. */
  readonly uri: string;
  readonly postgres: Postgres;
  /** Plain SQL, to arrange and inspect data without the code under test. Gives the rows. */
  sql(text: string, values?: unknown[]): Promise<any[]>;
  /** What `postgres` has warned of so far. */
  readonly warnings: string[];
}

async function administer(uri: string, statement: string): Promise<void> {
  const client = new pg.Client(uri);
  await client.connect();
  await client.query(statement).finally(() => client.end());
}

/** An empty database of the running test's own, dropped when that test ends. */
export async function freshPostgres(server: string = sharedServer(inject('postgresUri'))): Promise<TestPostgres> {
  const name = `test_${randomBytes(8).toString('hex')}`;
  const uri = new URL(name, server).href;
  await administer(server, `create database ${name}`);

  const warnings: string[] = [];
  const ignore = (): void => {};
  const warn = (message: string): void => void warnings.push(message);
  const postgres = new Postgres({ uri, logger: { debug: ignore, info: ignore, warn } });
  const pool = new pg.Pool({ connectionString: uri, max: 1 }).on('error', ignore);

  onTestFinished(async () => {
    await Promise.all([postgres.close(), pool.end()]);
    await administer(server, `drop database ${name} with (force)`);
  });
  return { uri, postgres, warnings, sql: async (text, values) => (await pool.query(text, values)).rows };
}
