import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { asyncBufferFromFile, parquetReadObjects } from 'hyparquet';
import type { Db } from 'mongodb';
import { tempFolder } from '../support/temp-folder.js';
import type { IdOf } from './traffic.js';

/** A target for `scenarios.ts`. */
export interface Copy {
  /** A program of `test/processes` that calls `followStock`, and the address that it is given. */
  readonly program: string;
  readonly address: string;
  /** For a target that cannot take ids of every type. */
  readonly idOf?: IdOf;
  /** The rows that it holds now, in any order. */
  rows(): Promise<Record<string, any>[]>;
}

export function collectionCopy({ uri, db }: { uri: string; db: Db }): Copy {
  return { program: 'follow-to-collection', address: uri, rows: () => db.collection('copy').find().toArray() };
}

export async function folderCopy(): Promise<Copy> {
  const folder = await tempFolder();
  async function rows() {
    const latest = new Map<string, Record<string, any>[]>();
    for (const name of (await readdir(folder)).filter((name) => name.startsWith('part-'))) {
      for (const row of await parquetReadObjects({ file: await asyncBufferFromFile(join(folder, name)) })) {
        const known = latest.get(row._id);
        if (!known || known[0]._version < row._version) latest.set(row._id, [row]);
        // Two rows of one id and version leave its state open, which must not pass.
        else if (known[0]._version === row._version) known.push(row);
      }
    }
    return [...latest.values()].flatMap((last) => (last.length === 1 && last[0]._deleted ? [] : last));
  }
  return { program: 'follow-to-folder', address: folder, rows };
}
