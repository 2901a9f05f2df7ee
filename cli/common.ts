import { readFileSync, statSync } from 'node:fs';
import { InvalidArgumentError, type Command } from 'commander';
import { MongoDB, type Logger } from '../index.js';
import { decodeText } from '../src/support/files.js';
import { MAX_SCHEMA_BYTES, MIB } from '../src/support/limits.js';
import { messageOf } from '../src/support/text.js';
import { asUsage, log, UsageError } from './terminal.js';

export interface CommonFlags {
  readonly uri?: string;
  readonly database?: string;
  readonly json?: boolean;
}

export const logger: Logger = { warn: (message) => log(`tidemark: warning: ${message}`) };

export function addCommand(parent: Command, usage: string, description: string): Command {
  return parent
    .command(usage)
    .description(description)
    .option('--uri <uri>', 'the connection string (default: MONGODB_URI)')
    .option('--database <name>', 'the database, if the URI names none')
    .option('--json', 'print the result as JSON');
}

export function connectionFrom({ uri = process.env.MONGODB_URI, database }: CommonFlags): MongoDB {
  if (!uri) throw new UsageError('No server is named. Pass --uri mongodb://localhost:27017/shop, or set MONGODB_URI.');
  return asUsage(() => new MongoDB({ uri, database, logger }));
}

export async function withConnection(flags: CommonFlags, work: (mongo: MongoDB) => Promise<void>): Promise<void> {
  const mongo = connectionFrom(flags);
  await work(mongo).finally(() => mongo.close());
}

export function wholeNumber(text: string): number {
  if (!/^[1-9]\d{0,8}$/.test(text)) throw new InvalidArgumentError('Give a whole number above 0.');
  return Number(text);
}

export function readSchemaFile(path: string): string {
  return readTextFile(path, MAX_SCHEMA_BYTES);
}

export function readTextFile(path: string, mostBytes: number = MIB): string {
  let bytes: Buffer | undefined;
  try {
    bytes = statSync(path).size > mostBytes ? undefined : readFileSync(path);
  } catch (cause) {
    throw new UsageError(`Cannot read ${path}: ${messageOf(cause)}. Check the path.`, { cause });
  }
  if (!bytes) throw new UsageError(`${path} is larger than ${mostBytes / MIB} MiB. Split it.`);
  const text = decodeText(bytes);
  if (text === undefined || text.includes('\0'))
    throw new UsageError(`${path} is neither UTF-8 nor UTF-16 with a byte-order mark. Save it as UTF-8.`);
  return text;
}
