import { identifier } from '../../src/postgres/names.js';
import { isTooLong, substituteFor } from '../../src/targets/postgres/column-names.js';

const MAX_FILE_BYTES = 100;
/** Windows takes these for devices, whatever follows a dot. */
const DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)/i;

/** What a disk that ignores letter case and the spelling of accents makes of a name. */
function foldedOnDisk(name: string): string {
  return name.normalize('NFKD').toLowerCase().toUpperCase().toLowerCase();
}

/** Hands out names of one sort, and none twice. A collection keeps its own where it can, and else gets a digest behind it. */
export class Names {
  readonly #taken: Set<string>;

  constructor(
    taken: Iterable<string>,
    private readonly usable: (name: string) => string = (name) => name,
    private readonly folded: (name: string) => string = (name) => name,
    private readonly isAllowed: (name: string) => boolean = () => true,
  ) {
    this.#taken = new Set([...taken].map(folded));
  }

  take(collection: string): string {
    const wanted = this.usable(collection);
    let name = wanted === collection && this.isAllowed(wanted) ? wanted : substituteFor(wanted, collection);
    for (let seed = collection; this.#taken.has(this.folded(name)); seed += '\0') name = substituteFor(wanted, seed);
    this.#taken.add(this.folded(name));
    return name;
  }
}

/** Names for files and folders, which mean the same on every disk and on S3. */
export function fileNames(taken: Iterable<string>): Names {
  const usable = (name: string): string =>
    name
      .normalize()
      .replace(/[^\p{L}\p{M}\p{N}_.-]|^\.|\.$/gu, '_')
      .replace(DEVICE, '$&_');
  return new Names(taken, usable, foldedOnDisk, (name) => Buffer.byteLength(name) <= MAX_FILE_BYTES);
}

/** A table must not meet PostgreSQL's catalog, which comes first in the search path, or the index of another table's key. */
export function tableNames(taken: Iterable<string>): Names {
  return new Names(taken, undefined, undefined, (name) => !isTooLong(name) && !/^pg_|_pkey\d*$/.test(name));
}

/** One part of a writer's `schema.table`. */
export function tablePart(name: string): string {
  return /[."]/.test(name) ? identifier(name) : name;
}
