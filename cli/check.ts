import type { Command } from 'commander';
import type { MongoDB } from '../index.js';
import type { Postgres } from '../postgres.js';
import { isRouter } from '../src/mongodb/sharding.js';
import { isPostgresUri } from '../src/postgres/uri.js';
import { addCommand, withConnection, withPostgres, type CommonFlags } from './common.js';
import { log, print, toJson } from './terminal.js';

function printConnected(database: string, { json }: CommonFlags): void {
  print(json ? toJson({ ok: true, database }) : `Connected to ${database}.`);
}

async function checkMongo(mongo: MongoDB, flags: CommonFlags): Promise<void> {
  printConnected((await mongo.check()).database, flags);
  const hello = await mongo.use('check the server', ({ db }) => db.command({ hello: 1 }));
  if (hello.setName !== undefined || isRouter(hello)) return;
  log('This server is a standalone one, so it has no change stream. For that, run it as a replica set of one member.');
}

async function checkPostgres(postgres: Postgres, flags: CommonFlags): Promise<void> {
  const action = 'reach PostgreSQL';
  const question = `select current_database() as database, current_setting('transaction_read_only') as "readOnly", current_setting('fsync') as fsync`;
  const { rows } = await postgres
    .use(action, (client) => client.query<Record<'database' | 'readOnly' | 'fsync', string>>(question))
    .catch((error) => Promise.reject(postgres.failure(error, action)));
  const [{ database, readOnly, fsync }] = rows;
  printConnected(database, flags);
  if (readOnly === 'on') log('This session is read-only, as on a standby. To write, connect to the primary.');
  if (fsync === 'off') log('This server runs with fsync off, so a power cut can lose rows that a mark has passed.');
}

export function addCheckCommand(program: Command): void {
  addCommand(program, 'check', 'connect and log in, to MongoDB or PostgreSQL').action((flags: CommonFlags) =>
    isPostgresUri(flags.uri)
      ? withPostgres(flags, (postgres) => checkPostgres(postgres, flags))
      : withConnection(flags, (mongo) => checkMongo(mongo, flags)),
  );
}
