import type { Log } from '../../support/logger.js';
import { isFirstTime } from '../../support/once.js';
import { printable } from '../../support/text.js';
import { hasFile } from './file-names.js';
import type { Storage } from './storage/storage.js';

/** A marker keeps the folder's latest version, and so outlasts files that the user has compacted. */
const MARKER = /^version-(\d{1,18})$/;
const FILE = /^part-.*-v(\d{1,18})\.\w+$/;

export interface TakenVersion {
  readonly version: bigint;
  /** Those that the markers named before. */
  readonly noted: readonly bigint[];
}

export function versionSuffix(version: bigint): string {
  return `-v${version}`;
}

export function isVersioned(file: string): boolean {
  return FILE.test(file);
}

function versionIn(name: string, pattern: RegExp): bigint[] {
  return pattern.exec(name)?.slice(1).map(BigInt) ?? [];
}

/** Undefined for a file that has no version in its name. */
export function versionOf(file: string): bigint | undefined {
  return versionIn(file, FILE)[0];
}

/** The versions that the folder's markers name. */
export async function notedVersions(storage: Storage): Promise<bigint[]> {
  return (await storage.markers()).flatMap(({ name }) => versionIn(name, MARKER));
}

/**
 * A version above all in the folder, and at least the time in microseconds, so that versions still rise in a folder
 * that has lost its marker and its files' names. Writers that run at once may get the same.
 */
export async function takeVersion(storage: Storage, log: Log): Promise<TakenVersion> {
  const markers = (await storage.markers()).filter(({ name }) => MARKER.test(name));
  const noted = markers.flatMap(({ name }) => versionIn(name, MARKER));
  // The marker may be older than the files, as after a restore. Listing them is slow, so it is done once.
  const mustList = isFirstTime(log, `versions in ${storage.location}`) || noted.length === 0;
  const named = mustList ? (await storage.list('part-')).flatMap((name) => versionIn(name, FILE)) : [];
  if (noted.length + named.length === 0 && (await hasUnversionedData(storage))) {
    log.warn(
      `${printable(storage.location)} has files that may lack _version and _deleted, and a tool that takes its columns from one of them shows old versions and deletes as rows. Match columns by name (union_by_name in DuckDB), or use an empty folder.`,
      'unversionedFiles',
      { target: storage.location },
    );
  }
  const version = [...noted, ...named].reduce(
    (next, used) => (used < next ? next : used + 1n),
    BigInt(Date.now()) * 1000n,
  );
  await storage.placeMarker({ name: `version-${version}`, state: 'taken' });
  for (const marker of markers) await storage.removeMarker(marker);
  return { version, noted };
}

/** Reads the markers again: another worker may just have placed one and written the folder's first file. */
async function hasUnversionedData(storage: Storage): Promise<boolean> {
  return (await hasFile(storage)) && !(await storage.markers()).some(({ name }) => MARKER.test(name));
}
