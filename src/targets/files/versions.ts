import type { Connection } from '../../mongodb/connection.js';
import { isFirstTime } from '../../support/once.js';
import { printable } from '../../support/text.js';
import type { Storage } from './storage/storage.js';

/** A marker keeps the folder's latest version, and so outlasts files that the user has compacted. */
const MARKER = /^version-(\d{1,18})$/;
const FILE = /^part-.*-v(\d{1,18})\.\w+$/;

export function versionSuffix(version: bigint): string {
  return `-v${version}`;
}

export function isVersioned(file: string): boolean {
  return FILE.test(file);
}

function versionsIn(names: readonly string[], pattern: RegExp): bigint[] {
  return names.flatMap((name) => pattern.exec(name)?.[1] ?? []).map(BigInt);
}

/**
 * A version above all in the folder. It is the time in microseconds where that is high enough, which serves a folder
 * that has lost both its marker and its files' names. Writers that run at once may get the same.
 */
export async function takeVersion(storage: Storage, connection: Connection): Promise<bigint> {
  const markers = (await storage.markers()).filter(({ name }) => MARKER.test(name));
  const noted = versionsIn(
    markers.map(({ name }) => name),
    MARKER,
  );
  // The marker may be older than the files, as after a restore. Listing them is slow, so it is done once.
  const mustList = isFirstTime(connection, `versions in ${storage.location}`) || noted.length === 0;
  const named = mustList ? versionsIn(await storage.list('part-'), FILE) : [];
  if (noted.length + named.length === 0 && (await hasUnversionedData(storage))) {
    connection.logger.warn(
      `${printable(storage.location)} has files that may lack _version and _deleted, and a tool that takes its columns from one of them shows old versions and deletes as rows. Match columns by name (union_by_name in DuckDB), or use an empty folder.`,
    );
  }
  const version = [...noted, ...named].reduce(
    (next, used) => (used < next ? next : used + 1n),
    BigInt(Date.now()) * 1000n,
  );
  await storage.placeMarker({ name: `version-${version}`, state: 'taken' });
  for (const marker of markers) await storage.removeMarker(marker);
  return version;
}

/** Another worker may have written the folder's first file just now. Its marker came before that. */
async function hasUnversionedData(storage: Storage): Promise<boolean> {
  return (await storage.hasData()) && !(await storage.markers()).some(({ name }) => MARKER.test(name));
}
