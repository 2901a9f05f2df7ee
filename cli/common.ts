import { InvalidArgumentError, type Command } from 'commander';
import { MongoDB, type JobOptions } from '../index.js';
import { NO_SOURCE } from '../jobs/connections.js';
import { Postgres } from '../postgres.js';
import { isPostgresUri, withParameters } from '../src/postgres/uri.js';
import { logFor, type Log } from '../src/support/logger.js';
import { JOB } from '../src/support/wording.js';
import { asUsage, log, UsageError } from './terminal.js';

export interface CommonFlags {
  readonly uri?: string;
  readonly database?: string;
  readonly json?: boolean;
}

export const logger: Log = logFor({ warn: (message: string) => log(`tidemark: warning: ${message}`) }, JOB);

export function addCommand(parent: Command, usage: string, description: string): Command {
  return parent
    .command(usage)
    .description(description)
    .option('--uri <uri>', 'the connection string (default: MONGODB_URI)')
    .option('--database <name>', 'the database, if the URI names none')
    .option('--json', 'print the result as JSON');
}

function connectionFrom({ uri = process.env.MONGODB_URI, database }: CommonFlags): MongoDB {
  if (!uri) throw new UsageError('No server is named. Pass --uri mongodb://localhost:27017/shop, or set MONGODB_URI.');
  if (isPostgresUri(uri)) throw new UsageError(`${NO_SOURCE} Pass a mongodb:// URI.`);
  return asUsage(() => new MongoDB({ uri, database, logger }));
}

export function jobOptions({ uri, database }: CommonFlags): JobOptions {
  return { uri: uri || undefined, database: database || undefined, logger };
}

export async function withConnection(flags: CommonFlags, work: (mongo: MongoDB) => Promise<void>): Promise<void> {
  const mongo = connectionFrom(flags);
  await work(mongo).finally(() => mongo.close());
}

/** Without --uri, the `PG*` variables name the server. */
export async function withPostgres(
  { uri, database }: CommonFlags,
  work: (postgres: Postgres) => Promise<void>,
): Promise<void> {
  const whole = withParameters(uri || 'postgresql://', database ? { dbname: database } : {});
  const postgres = asUsage(() => new Postgres({ uri: whole, logger }));
  await work(postgres).finally(() => postgres.close());
}

export function wholeNumber(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError('Give a whole number above 0.');
  return Number(text);
}
