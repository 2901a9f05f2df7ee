import type { Loss } from '../witness.js';
import type { Storage } from './storage/storage.js';
import { notedVersions, versionOf } from './versions.js';

/** A folder's witness is the first and the latest version that it has been seen to get. */
const WITNESS = /^(\d+) (\d+)$/;

export function witnessAfter(earlier: string | undefined, version: bigint): string {
  return `${WITNESS.exec(earlier ?? '')?.[1] ?? version} ${version}`;
}

/** `hasRowFile` says whether any file of rows passes a test. One without a version may be a compaction of any others. */
export async function lossSince(
  witness: string,
  storage: Storage,
  hasRowFile: (test: (file: string) => boolean) => Promise<boolean>,
): Promise<Loss | undefined> {
  const [first, latest] = WITNESS.exec(witness)?.slice(1).map(BigInt) ?? [];
  if (first === undefined) return undefined;
  const noted = await notedVersions(storage);
  if (!noted.some((version) => version >= latest)) {
    // An older marker shows the folder's age. Without any, compacted files may hold the latest version.
    const unversioned = noted.length > 0 ? 0n : latest;
    if (!(await hasRowFile((file) => (versionOf(file) ?? unversioned) >= latest))) return 'targetRestored';
  }
  return (await hasRowFile((file) => (versionOf(file) ?? first) <= first)) ? undefined : 'targetEmptied';
}
