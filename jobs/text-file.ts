import { ConfigError } from '../src/support/errors.js';
import { checkLocalPath, decodeText, readSmallFile } from '../src/support/files.js';
import { MAX_SCHEMA_BYTES, MIB } from '../src/support/limits.js';
import { messageOf } from '../src/support/text.js';

export function readSchemaFile(path: string): Promise<string> {
  return readTextFile(path, MAX_SCHEMA_BYTES);
}

export async function readTextFile(path: string, maxBytes: number): Promise<string> {
  checkLocalPath(path);
  const bytes = await readSmallFile(path, maxBytes).catch((cause: unknown) => {
    throw new ConfigError(`Cannot read ${path}: ${messageOf(cause)}. Check the path.`, { cause });
  });
  if (!bytes) throw new ConfigError(`${path} is larger than ${maxBytes / MIB} MiB. Split it.`);
  const text = decodeText(bytes);
  if (text === undefined || text.includes('\0'))
    throw new ConfigError(`${path} is neither UTF-8 nor UTF-16 with a byte-order mark. Save it as UTF-8.`);
  return text;
}
