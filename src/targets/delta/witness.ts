import type { Inspect, Loss } from '../witness.js';
import type { Commit, CommitInfo } from './log/actions.js';
import { ENGINE } from './log/commit-file.js';
import type { Snapshot } from './log/snapshot.js';
import type { DeltaTable } from './table.js';

/** A table's witness is a version, the digest of its commit, and the number of rows that it had. */
const WITNESS = /^(\d+) (\S+) (\d+)$/;
/** A user may delete some rows by hand. A table counts as emptied when another engine has left only this share. */
const EMPTIED_SHARE = 0.25;

const infoOf = ({ actions }: Commit): CommitInfo => actions.find(({ commitInfo }) => commitInfo)?.commitInfo ?? {};

function isOverwrite(commit: Commit): boolean {
  const { mode, predicate } = (infoOf(commit).operationParameters ?? {}) as Record<string, unknown>;
  return (mode === 'Overwrite' && !predicate) || /REPLACE TABLE/.test(String(infoOf(commit).operation));
}

function isForeignDelete(commit: Commit): boolean {
  return infoOf(commit).engineInfo !== ENGINE && commit.actions.some(({ remove }) => remove?.dataChange);
}

/** Reads in the log what has happened to the table between a witness and a snapshot. */
export function inspectorOf(table: DeltaTable, snapshot: Snapshot): Inspect {
  return async (earlier) => {
    const rows = await table.countLiveRows(snapshot);
    const witness = `${snapshot.version} ${snapshot.digest} ${rows}`;
    return { witness, loss: earlier === witness ? undefined : await lossSince(table, earlier, snapshot, rows) };
  };
}

async function lossSince(
  table: DeltaTable,
  witness: string | undefined,
  now: Snapshot,
  rows: number,
): Promise<Loss | undefined> {
  const match = WITNESS.exec(witness ?? '');
  if (!match) return undefined;
  const [version, digest, earlierRows] = [Number(match[1]), match[2], Number(match[3])];
  if (now.version <= version) return now.digest === digest ? undefined : 'targetRestored';
  const commits = await table.log.commitsSince({ version, digest }, now.version);
  // Only the commits before a checkpoint are ever cleaned away.
  if (!commits) return ((await table.refresh())?.checkpointVersion ?? 0) > version ? undefined : 'targetRestored';
  if (commits.some((commit) => infoOf(commit).operation === 'RESTORE')) return 'targetRestored';
  if (commits.some(isOverwrite)) return 'targetReplaced';
  return rows <= earlierRows * EMPTIED_SHARE && commits.some(isForeignDelete) ? 'targetEmptied' : undefined;
}
