import { createReadStream } from 'node:fs';
import { ConfigError } from '../src/support/errors.js';
import { checkLocalPath, decodeText } from '../src/support/files.js';
import { MAX_SCHEMA_BYTES, MIB } from '../src/support/limits.js';
import { messageOf } from '../src/support/text.js';

export function readSchemaFile(path: string): Promise<string> {
  return readTextFile(path, MAX_SCHEMA_BYTES);
}

/** A pipe or a device has no size to ask for, so the read itself stops one byte past the limit. */
export async function readTextFile(path: string, mostBytes: number): Promise<string> {
  checkLocalPath(path);
  const chunks: Buffer[] = [];
  try {
    for await (const chunk of createReadStream(path, { end: mostBytes })) chunks.push(chunk);
  } catch (cause) {
    throw new ConfigError(`Cannot read ${path}: ${messageOf(cause)}. Check the path.`, { cause });
  }
  if (chunks.reduce((size, chunk) => size + chunk.length, 0) > mostBytes)
    throw new ConfigError(`${path} is larger than ${mostBytes / MIB} MiB. Split it.`);
  const text = decodeText(Buffer.concat(chunks));
  if (text === undefined || text.includes('\0'))
    throw new ConfigError(`${path} is neither UTF-8 nor UTF-16 with a byte-order mark. Save it as UTF-8.`);
  return text;
}
