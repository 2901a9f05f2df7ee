import { Readable } from 'node:stream';
import { WriteError } from '../../../support/errors.js';
import type { Log } from '../../../support/logger.js';
import { listOf, printable, quote } from '../../../support/text.js';
import { METADATA_FOLDER, type FileEntry, type Storage } from '../../files/storage/storage.js';
import type { Action } from '../log/actions.js';
import type { Snapshot } from '../log/snapshot.js';
import type { DeltaTable } from '../table.js';
import { unusedFiles } from './unused-files.js';

/** Holds the time of the last cleanup, so that each new process need not list the whole table. */
const CLEANED_AT = `${METADATA_FOLDER}/cleaned-at`;
export const MAX_ATTEMPTS = 5;

/** Times before which things are removed. Both are `Infinity` in a purge. */
export interface Horizon {
  readonly files: number;
  readonly log: number;
}

export function tableBusy({ location: target }: Storage): WriteError {
  return new WriteError(
    `${printable(target)} was not compacted to the end, because another writer keeps changing it. Pause that writer, and compact again.`,
    { reason: 'compactionFailed', target, written: 0 },
  );
}

export async function lastCleanupOf(storage: Storage, { metadata }: Snapshot): Promise<number> {
  const time = Date.parse(new TextDecoder().decode(await storage.read(CLEANED_AT).catch(storage.fail)));
  return time <= Date.now() ? time : (metadata.createdTime ?? 0);
}

async function entriesOf(storage: Storage): Promise<FileEntry[]> {
  const entries: FileEntry[] = [];
  for await (const entry of storage.entries('')) entries.push(entry);
  return entries;
}

/** What to commit before anything is removed, if anything. */
function announcement(snapshot: Snapshot, horizon: Horizon, hasOrphans: boolean): Action[] | undefined {
  // An orphan may belong to a running write. Every engine gives up a write that meets new metadata.
  if (hasOrphans || horizon.files === Infinity)
    return [{ commitInfo: { operation: 'PURGE' } }, { metaData: snapshot.metadata }];
  // A tombstone names its partition. Only a later version's checkpoint lets the log forget it.
  const hasExpired = [...snapshot.tombstones.values()].some((file) => file.deletionTimestamp! < horizon.files);
  return hasExpired ? [{ commitInfo: { operation: 'VACUUM END' } }] : undefined;
}

/** Removes the unused files and the old part of the log. Gives the number of data and vector files removed. */
export async function cleanUp(table: DeltaTable, horizon: Horizon, log: Log): Promise<number> {
  const { storage } = table;
  const startedAt = new Date();
  await storage.prepare().catch(storage.fail);
  if (horizon.files === Infinity) await storage.discardUnfinished('part-').catch(storage.fail);
  // Listed first: whoever wrote one of these files has either committed it, or will meet the announcement.
  const entries = await entriesOf(storage).catch(storage.fail);
  for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
    let snapshot = await table.refresh();
    if (!snapshot) return 0;
    const { expired, orphans, sidecars, foreign } = unusedFiles(entries, snapshot, horizon.files);
    const actions = announcement(snapshot, horizon, orphans.length > 0);
    if (actions) {
      const result = await table.log.commit(snapshot, actions);
      if (result.kind === 'conflict') continue;
      snapshot = result.snapshot;
    }
    await storage.remove([...expired, ...orphans, ...sidecars]).catch(storage.fail);
    if (snapshot.version > (snapshot.checkpointVersion ?? 0)) await table.log.checkpoint(snapshot, horizon.files);
    await table.log.clean(horizon.log);
    await storage.write(CLEANED_AT, Readable.from([Buffer.from(startedAt.toISOString())]));
    if (horizon.files === Infinity && foreign.length > 0) {
      log.warn(
        `${printable(storage.location)} has files that are not the table's, which a purge leaves as they are: ${listOf(foreign.map(quote), 3)}. If they hold rows to erase, remove them, or purge the table that they belong to.`,
        'foreignFilesKept',
        { target: storage.location },
      );
    }
    return expired.length + orphans.length;
  }
  throw tableBusy(storage);
}
