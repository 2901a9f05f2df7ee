import { idOf } from '../bson/documents.js';
import { documentsWithIds } from '../bson/ids.js';
import { MIB } from '../support/limits.js';
import { show } from '../support/text.js';
import type { Difference } from '../targets/comparison.js';
import { SpoolFile } from '../support/spool-file.js';

/** A row that differed when it was last compared. */
export interface Suspect extends Difference {
  /** A digest of the source's row then. Undefined before its first recheck. */
  readonly version?: number;
  /** When that version was first seen, by `performance.now()`. */
  readonly since?: number;
}

/** A piece's ids fit into one query. */
export const PIECE_ROWS = 10_000;
const PIECE_BYTES = 4 * MIB;

function pack(rows: readonly Suspect[]): Buffer {
  const plain = rows.map(({ key, idKey, id, kind, paths, version, since }): Suspect => {
    return { key, idKey, id: idKey === undefined ? show(id) : undefined, kind, paths, version, since };
  });
  return Buffer.from(JSON.stringify(plain));
}

/** A suspect that has waited in a file has only its `idKey`, since few ids are ever shown. */
export function idToShow({ id, idKey }: Suspect): unknown {
  return id !== undefined || idKey === undefined ? id : idOf(documentsWithIds([idKey]).input, 0);
}

/** Any number of suspects. All but the last few wait in a temporary file. */
export class Suspects {
  size = 0;
  private latest: Suspect[] = [];
  private latestBytes = 0;
  private file: SpoolFile | undefined = undefined;

  constructor(private readonly target: string) {}

  async add(rows: readonly Suspect[]): Promise<void> {
    for (const row of rows) {
      if (this.latest.length >= PIECE_ROWS || this.latestBytes >= PIECE_BYTES) {
        this.file ??= await SpoolFile.open(this.target, 'wait to be compared again');
        await this.file.add(pack(this.latest));
        [this.latest, this.latestBytes] = [[], 0];
      }
      this.latest.push(row);
      this.latestBytes += row.idKey?.length ?? 0;
      this.size++;
    }
  }

  /** Moves all of `other` here. */
  async take(other: Suspects): Promise<void> {
    if (this.size === 0) {
      Object.assign(this, other);
      return void Object.assign(other, new Suspects(this.target));
    }
    try {
      for await (const group of other.groups()) await this.add(group);
    } finally {
      await other.clear();
    }
  }

  /** The suspects, so many pieces at a time. */
  async *groups(pieces: number = 1): AsyncGenerator<Suspect[]> {
    let group: Suspect[][] = [];
    for await (const bytes of this.file ?? []) {
      if (group.push(JSON.parse(bytes.toString())) < pieces) continue;
      yield group.flat();
      group = [];
    }
    if (this.size > 0) yield [...group, this.latest].flat();
  }

  /** Replaces each group with what `keep` makes of it. */
  async revise(keep: (group: Suspect[]) => Promise<readonly Suspect[]>, pieces?: number): Promise<void> {
    const kept = new Suspects(this.target);
    try {
      for await (const group of this.groups(pieces)) await kept.add(await keep(group));
    } finally {
      await this.clear();
      Object.assign(this, kept);
    }
  }

  async clear(): Promise<void> {
    await this.file?.close();
    Object.assign(this, new Suspects(this.target));
  }
}
