import type { Inspection, Loss } from '../witness.js';
import { versionOf, type TakenVersion } from './versions.js';

/** A folder's witness has three versions that it has been seen to get: the first, the one before the latest, and the latest. */
const WITNESS = /^(\d+) (\d+) (\d+)$/;

/** Whether any file of rows passes a test. One without a version may be a compaction of any others. */
export type HasRowFile = (test: (file: string) => boolean) => Promise<boolean>;

function versionsIn(witness: string | undefined): bigint[] {
  const match = WITNESS.exec(witness ?? '');
  return match?.slice(1).map(BigInt) ?? [];
}

/** Whether neither a marker nor a file shows that the folder has had a version. Files from `next` on say nothing. */
async function lacks(
  version: bigint,
  noted: readonly bigint[],
  hasRowFile: HasRowFile,
  next?: bigint,
): Promise<boolean> {
  if (noted.some((each) => each >= version)) return false;
  // An older marker shows the folder's age. Without any, compacted files may hold the version.
  if (noted.length === 0 && next !== undefined) return false;
  const unversioned = noted.length > 0 ? 0n : version;
  const shows = (found: bigint): boolean => found >= version && (next === undefined || found < next);
  return !(await hasRowFile((file) => shows(versionOf(file) ?? unversioned)));
}

/** Before a window. `noted` are the versions of the folder's markers. */
export async function lossSince(
  witness: string,
  noted: readonly bigint[],
  hasRowFile: HasRowFile,
): Promise<Loss | undefined> {
  const [first, previous, latest] = versionsIn(witness);
  if (first === undefined) return undefined;
  if (await lacks(latest, noted, hasRowFile)) return 'targetRestored';
  // The latest file may have gone into a folder that had just been restored.
  if (previous < latest && (await lacks(previous, noted, hasRowFile, latest))) return 'targetRestored';
  return (await hasRowFile((file) => (versionOf(file) ?? first) <= first)) ? undefined : 'targetEmptied';
}

/** After a window. `noted` are the markers that its own has replaced, which would hide a restore since `lossSince`. */
export async function inspectFolder(
  witness: string | undefined,
  { version, noted }: TakenVersion,
  hasRowFile: HasRowFile,
): Promise<Inspection> {
  const [first = version, , latest = version] = versionsIn(witness);
  if (latest < version && (await lacks(latest, noted, hasRowFile, version)))
    return { witness: `${version} ${version} ${version}`, loss: 'targetRestored' };
  return { witness: `${first} ${latest} ${version}` };
}
