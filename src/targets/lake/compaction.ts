import { getOrAdd } from '../../support/objects.js';

/** What is needed to tell whether a data file should be written anew. */
export interface FileUsage {
  /** The same for files whose rows may share a file. */
  readonly partition: string;
  readonly bytes: number;
  /** With the dead ones, which were deleted or replaced. */
  readonly rows: number;
  readonly deadRows: number;
  /** No row of it has been dead for longer. */
  readonly writtenAt: number;
}

export interface CompactionTerms {
  /** Whether all small files of a partition are merged, and not only those of which enough have gathered. */
  readonly isThorough: boolean;
  /** A file from this time or before may keep no dead row. */
  readonly eraseUpTo: number;
}

/** Where a file is closed, since the index sorts its ids in memory. */
export const FILE_ROWS = 2_000_000;
const SMALL_BYTES = 16 * 2 ** 20;
/** Files are merged when this many of about one size have gathered, so a row is rewritten a few times only. */
const FAN_IN = 8;
/** Files with fewer rows all count as one size, and fewer dead rows cost a reader nothing. */
const FEW_ROWS = 512;
/** Files with as many, such as a first copy's, are quick to read. They are merged once they fill a file or a commit. */
const MANY_ROWS = 2 ** 16;
const MAX_DEAD_SHARE = 0.2;
/** Bounds the work that a kill or a conflict loses, and the time for which a follower waits. */
const COMMIT_BYTES = 64 * 2 ** 20;
const COMMIT_FILES = 1000;

const liveRows = ({ rows, deadRows }: FileUsage): number => rows - deadRows;
const liveBytes = (file: FileUsage): number => (file.bytes * liveRows(file)) / Math.max(1, file.rows);

/** Merging files that are half full may leave as many as before. */
const isSmall = (file: FileUsage): boolean => liveBytes(file) < SMALL_BYTES && liveRows(file) < FILE_ROWS / 2;

function isDue(ofOneSize: readonly FileUsage[]): boolean {
  if (liveRows(ofOneSize[0]) < MANY_ROWS) return ofOneSize.length >= FAN_IN;
  const total = (of: typeof liveRows): number => ofOneSize.reduce((sum, file) => sum + of(file), 0);
  return total(liveRows) >= FILE_ROWS || total(liveBytes) >= COMMIT_BYTES;
}

function sizeClassOf(file: FileUsage): number {
  if (liveRows(file) >= MANY_ROWS) return Infinity;
  return Math.max(0, 1 + Math.floor(Math.log2(liveRows(file) / FEW_ROWS) / Math.log2(FAN_IN)));
}

function groupsOf<File>(files: readonly File[], keyOf: (file: File) => unknown): File[][] {
  const groups = new Map<unknown, File[]>();
  for (const file of files) getOrAdd(groups, keyOf(file), (): File[] => []).push(file);
  return [...groups.values()];
}

/** Cuts a list where its files, which `filesOf` gives for each item, become too much for one commit. */
function inCommits<Item>(items: readonly Item[], filesOf: (item: Item) => readonly FileUsage[]): Item[][] {
  const commits: Item[][] = [];
  let [bytes, count] = [Infinity, 0];
  for (const item of items) {
    if (bytes >= COMMIT_BYTES || count >= COMMIT_FILES) {
      commits.push([]);
      bytes = count = 0;
    }
    commits.at(-1)!.push(item);
    for (const file of filesOf(item)) [bytes, count] = [bytes + liveBytes(file), count + 1];
  }
  return commits;
}

function chosenIn<File extends FileUsage>(partition: readonly File[], terms: CompactionTerms): File[] {
  const small = partition.filter(isSmall);
  const merged = terms.isThorough
    ? [small].filter(({ length }) => length > 1)
    : groupsOf(small, sizeClassOf).filter(isDue);
  const stale = partition.filter(
    ({ rows, deadRows, writtenAt }) =>
      (deadRows > 0 && writtenAt <= terms.eraseUpTo) ||
      (deadRows > rows * MAX_DEAD_SHARE && (terms.isThorough || deadRows >= FEW_ROWS)),
  );
  // In the order of writing, so that the ranges of ids and times in a file stay narrow.
  return [...new Set([...merged.flat(), ...stale])].sort((a, b) => a.writtenAt - b.writtenAt);
}

/** The files to write anew, as a list of commits. Each has groups of files, whose live rows are to be put together. */
export function planCompaction<File extends FileUsage>(files: readonly File[], terms: CompactionTerms): File[][][] {
  const groups = groupsOf(files, ({ partition }) => partition)
    .flatMap((partition) => inCommits(chosenIn(partition, terms), (file) => [file]))
    .filter((group) => group.length > 1 || group[0].deadRows > 0);
  return inCommits(groups, (group) => group);
}
