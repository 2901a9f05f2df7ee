import { posix } from 'node:path';
import { isOwnFile } from '../../files/file-names.js';
import { INDEX_FOLDER, METADATA_FOLDER, type FileEntry } from '../../files/storage/storage.js';
import { sidecarOf } from '../../lake/index/id-index.js';
import { LOG_FOLDER } from '../log/listing.js';
import { namesOf, type Snapshot } from '../log/snapshot.js';

/** A data file or a file of vectors, in the table's folder or a partition's. */
const TABLE_FILE = /^(?:[^/]+=[^/]*\/)*(?:[^/_.][^/]*\.parquet|deletion_vector_[^/]+\.bin)$/;
const TEMPORARY = new RegExp(`^(?:${METADATA_FOLDER}/|${LOG_FOLDER})?[_.][^/]+\\.tmp$`);
/** Hadoop keeps one beside each file on a disk. Left behind, it would keep a partition's folder. */
const CHECKSUM = /(^|\/)\.([^/]+)\.crc$/;
/** A file that shows a subfolder to be another table's or writer's. */
const INNER_METADATA = new RegExp(`^(.+?/)(?:${METADATA_FOLDER}/|${LOG_FOLDER})`);

/** The files under a table's path that it does not need, by their names in the storage. */
export interface UnusedFiles {
  /** Those that left the table long enough ago. */
  readonly expired: string[];
  /** Those that the log does not know: of a write that was killed, or of one that has yet to commit. */
  readonly orphans: string[];
  /** The index of files that have left the table. */
  readonly sidecars: string[];
  /** Somebody else's, which stay. */
  readonly foreign: string[];
}

/** A file that was last used, or written, after `before` is left out. */
export function unusedFiles(entries: readonly FileEntry[], snapshot: Snapshot, before: number): UnusedFiles {
  const live = new Set([...snapshot.files].flatMap(([name, file]) => [...namesOf(file), sidecarOf(name)]));
  const unused: UnusedFiles = { expired: [], orphans: [], sidecars: [], foreign: [] };
  // Another's folder may be named like a partition, and that of plain files may have nothing but its data.
  const innerFolders = [...new Set(entries.flatMap(({ name }) => INNER_METADATA.exec(name)?.[1] ?? []))];
  const isAnothers = (name: string): boolean =>
    isOwnFile(name, 'parquet') || innerFolders.some((folder) => name.startsWith(folder));
  for (const { name, modifiedAt } of entries) {
    const subject = name.replace(CHECKSUM, '$1$2');
    if (live.has(subject)) continue;
    const tombstone = snapshot.tombstones.get(subject);
    if (tombstone) {
      if (tombstone.deletionTimestamp! < before) unused.expired.push(name);
    } else if (isAnothers(subject)) unused.foreign.push(name);
    else if (name.startsWith(INDEX_FOLDER)) unused.sidecars.push(name);
    else if (TABLE_FILE.test(subject) || TEMPORARY.test(name)) {
      if (modifiedAt < before) unused.orphans.push(name);
    } else if (!name.startsWith(LOG_FOLDER) && posix.dirname(name) !== METADATA_FOLDER) unused.foreign.push(name);
  }
  return unused;
}
