import type { FileEntry, Storage } from '../../files/storage/storage.js';

export const LOG_FOLDER = '_delta_log/';
export const LAST_CHECKPOINT = `${LOG_FOLDER}_last_checkpoint`;

/** Hadoop keeps a checksum of each file on a disk in `.<name>.crc`. */
const VERSIONED = /^\.?(\d{20})\.(.*)$/;
const CHECKPOINT = /^checkpoint\.(?:\d{10}\.(\d{10})\.parquet|parquet|[\da-f-]{36}\.(?:parquet|json))$/;

export interface LogFile extends FileEntry {
  readonly version: number;
}

export interface Checkpoint {
  readonly version: number;
  readonly parts: readonly string[];
}

/** Each in ascending order of version. */
export interface Listing {
  /** With checksums and whatever else belongs to a version. */
  readonly files: readonly LogFile[];
  readonly commits: readonly LogFile[];
  /** Those that have all their parts. */
  readonly checkpoints: readonly Checkpoint[];
}

function prefixOf(version: number): string {
  return LOG_FOLDER + String(version).padStart(20, '0');
}

export function commitName(version: number): string {
  return `${prefixOf(version)}.json`;
}

export function checkpointName(version: number): string {
  return `${prefixOf(version)}.checkpoint.parquet`;
}

/** The log's files, or those of a version and later ones. */
export async function listLog(storage: Storage, from?: number): Promise<Listing> {
  const files: LogFile[] = [];
  const checkpoints: Checkpoint[] = [];
  const partsFound = new Map<string, string[]>();
  try {
    for await (const entry of storage.entries(LOG_FOLDER, from === undefined ? undefined : prefixOf(from))) {
      const [name, digits, kind] = VERSIONED.exec(entry.name.slice(LOG_FOLDER.length)) ?? [];
      if (!name) continue;
      const version = Number(digits);
      files.push({ ...entry, version });
      const [isCheckpoint, count] = CHECKPOINT.exec(kind) ?? [];
      if (!isCheckpoint) continue;
      const key = `${version} ${count ?? kind}`;
      const parts = [...(partsFound.get(key) ?? []), entry.name];
      partsFound.set(key, parts);
      if (parts.length === Number(count ?? 1)) checkpoints.push({ version, parts });
    }
  } catch (error) {
    storage.fail(error);
  }
  for (const list of [files, checkpoints]) list.sort((a, b) => a.version - b.version);
  return { files, commits: files.filter(({ name, version }) => name === commitName(version)), checkpoints };
}
