import { InvalidArgumentError, type Command } from 'commander';
import { MongoDB, type JobOptions } from '../index.js';
import type { Server, ServerConnection } from '../src/databases/connector.js';
import { notASource, SOURCE_SERVER } from '../src/registry.js';
import { logger } from './logging.js';
import { asUsage, UsageError } from './terminal.js';

export interface CommonFlags {
  readonly uri?: string;
  readonly database?: string;
  readonly json?: boolean;
}

export function addCommand(parent: Command, usage: string, description: string): Command {
  return parent
    .command(usage)
    .description(description)
    .option('--uri <uri>', 'the connection string (default: MONGODB_URI)')
    .option('--database <name>', 'the database, if the URI names none')
    .option('--dotenv <file>', 'read variables that are not set from this file, such as .env')
    .option('--json', 'print the result as JSON');
}

function connectionFrom({ uri = process.env.MONGODB_URI, database }: CommonFlags): MongoDB {
  if (!uri) throw new UsageError('No server is named. Pass --uri mongodb://localhost:27017/shop, or set MONGODB_URI.');
  const refusal = notASource(uri);
  if (refusal) throw new UsageError(`${refusal} Pass a mongodb:// URI.`);
  return asUsage(() => new MongoDB({ uri, database, logger }));
}

export function jobOptions({ uri, database }: CommonFlags): JobOptions {
  return { uri: uri || undefined, database: database || undefined, logger };
}

export async function withConnection(flags: CommonFlags, work: (mongo: MongoDB) => Promise<void>): Promise<void> {
  const mongo = connectionFrom(flags);
  await work(mongo).finally(() => mongo.close());
}

/** Without --uri, a server is named by its own variables, such as `PGHOST`. */
export async function withServer(
  server: Server,
  flags: CommonFlags,
  work: (connection: ServerConnection) => Promise<void>,
): Promise<void> {
  if (server === SOURCE_SERVER) return withConnection(flags, work);
  const { uri, database } = flags;
  const connection = asUsage(() => server.connect({ uri: uri || undefined, database: database || undefined }, logger));
  await work(connection).finally(() => connection.close());
}

export function wholeNumber(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError('Give a whole number above 0.');
  return Number(text);
}
