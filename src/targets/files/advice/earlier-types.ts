import { posix } from 'node:path';
import type { Schema } from '../../../schema/schema.js';
import { MIB } from '../../../support/limits.js';
import type { Format } from '../formats/index.js';
import type { Storage } from '../storage/storage.js';
import { differences, storedTypeOf, type Difference } from './column-types.js';
import { differencesInLines } from './jsonl-types.js';

const FILES_READ = 8;
const FIRST_READ = 64 * 1024;
const MAX_READ = 16 * MIB;
/** A file ends with its footer, the footer's length in four bytes, and a word of this length. */
const MAGIC_BYTES = { parquet: 4, arrow: 6 };

/** One file each of the oldest run, the newest, and some spread between them. Names sort by their run's time. */
export async function sample(storage: Storage, format: Format): Promise<string[]> {
  const byRun = new Map<string, string>();
  for await (const file of storage.walk()) {
    const name = posix.basename(file);
    if (name.endsWith(`.${format}`)) byRun.set(/^part-[0-9a-f]{24}/.exec(name)?.[0] ?? name, file);
  }
  const runs = [...byRun.keys()].sort();
  const count = Math.min(FILES_READ, runs.length);
  const step = (runs.length - 1) / Math.max(1, count - 1);
  return Array.from({ length: count }, (_, index) => byRun.get(runs[Math.round(index * step)])!);
}

async function differencesIn(storage: Storage, file: string, format: Format, schema: Schema): Promise<Difference[]> {
  const read = async (from: 'start' | 'end', length: number): Promise<Uint8Array> =>
    (await storage.read(file, { from, length: Math.min(length, MAX_READ) })) ?? new Uint8Array();
  if (format === 'jsonl') {
    const head = await read('start', FIRST_READ);
    return differencesInLines(schema, head.includes(0x0a) ? head : await read('start', MAX_READ));
  }
  const end = Buffer.from(await read('end', FIRST_READ));
  const trailer = 4 + MAGIC_BYTES[format];
  const length = end.readUInt32LE(end.length - trailer) + trailer;
  if (length > MAX_READ) return [];
  const tail = length <= end.length ? end.subarray(-length) : await read('end', length);
  const { typeInFooter } = await (format === 'parquet' ? import('./parquet-footer.js') : import('./arrow-footer.js'));
  return differences(storedTypeOf(schema, format), typeInFooter(tail));
}

/** Where the schema differs from a few of the folder's files. A file that cannot be read is skipped. */
export async function differencesFrom(
  storage: Storage,
  format: Format,
  schema: Schema,
  files: readonly string[],
): Promise<(Difference & { file: string })[]> {
  const found = await Promise.all(files.map((file) => differencesIn(storage, file, format, schema).catch(() => [])));
  const all = found.flatMap((list, index) => list.map((difference) => ({ ...difference, file: files[index] })));
  return [...new Map(all.map((each) => [JSON.stringify({ ...each, file: undefined }), each])).values()];
}
