import { join } from 'node:path';
import { asyncBufferFromFile, parquetReadObjects } from 'hyparquet';
import { removalOf, withVector } from '../../../src/targets/delta/log/actions.js';
import { DeltaLog } from '../../../src/targets/delta/log/delta-log.js';
import type { Snapshot } from '../../../src/targets/delta/log/snapshot.js';
import { readVector, writeVectors } from '../../../src/targets/delta/log/vectors.js';
import { LocalFolder } from '../../../src/targets/files/storage/local-folder.js';

export function snapshotAt(path: string): Promise<Snapshot | undefined> {
  return new DeltaLog(new LocalFolder(path)).refresh();
}

async function rowsIn(file: string): Promise<any[]> {
  return parquetReadObjects({ file: await asyncBufferFromFile(file) });
}

/** The live rows of a table on disk, without starting another engine. A null column is left out. */
export async function tableRows(path: string): Promise<any[]> {
  const rows = [];
  for (const [name, file] of (await snapshotAt(path))!.files) {
    const dead = await readVector(new LocalFolder(path), file);
    const all = await rowsIn(join(path, name));
    for (const row of all.filter((_, position) => !dead.has(position))) {
      const columns = Object.entries({ ...row, ...file.partitionValues });
      rows.push(Object.fromEntries(columns.filter(([, value]) => value !== null && value !== undefined)));
    }
  }
  return rows;
}

/** Deletes rows as another engine would. */
export async function deleteRows(path: string, isDeleted: (row: any) => boolean): Promise<void> {
  const storage = new LocalFolder(path);
  const base = (await snapshotAt(path))!;
  const actions = [];
  for (const [name, file] of base.files) {
    const rows = await rowsIn(join(path, name));
    const dead = (await readVector(storage, file)).addAll([...rows.keys()].filter((row) => isDeleted(rows[row])));
    if (dead.size === (file.deletionVector?.cardinality ?? 0)) continue;
    const [vector] = await writeVectors(storage, [dead]);
    actions.push({ remove: removalOf(file, true) }, { add: withVector(file, vector, rows.length) });
  }
  await new DeltaLog(storage).commit(base, [{ commitInfo: { engineInfo: 'other' } }, ...actions]);
}
