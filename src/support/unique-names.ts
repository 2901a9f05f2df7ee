import { hash } from 'node:crypto';

const MAX_FILE_BYTES = 100;
/** Windows takes these for devices, whatever follows a dot. */
const DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(?=\.|$)/i;

/** A substitute fits PostgreSQL, which has the shortest limit. Columns that exist were named by this. */
const MAX_SUBSTITUTE_BYTES = 63;

/** As much of `wanted` as fits, and a digest of `original`. It depends on nothing else, so every run finds the same. */
export function substituteFor(wanted: string, original: string): string {
  const suffix = `_${hash('sha256', original).slice(0, 8)}`;
  const letters = [...wanted].slice(0, MAX_SUBSTITUTE_BYTES);
  while (Buffer.byteLength(letters.join('') + suffix) > MAX_SUBSTITUTE_BYTES) letters.pop();
  return letters.join('') + suffix;
}

/** What a disk that ignores letter case and the spelling of accents makes of a name. */
function foldedOnDisk(name: string): string {
  return name.normalize('NFKD').toLowerCase().toUpperCase().toLowerCase();
}

/** Gives out unique names. A collection keeps its own if that is free and allowed, and else gets a substitute. */
export class UniqueNames {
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
export function fileNames(taken: Iterable<string>): UniqueNames {
  const usable = (name: string): string =>
    name
      .normalize()
      .replace(/[^\p{L}\p{M}\p{N}_.-]|^\.|\.$/gu, '_')
      .replace(DEVICE, '$&_');
  return new UniqueNames(taken, usable, foldedOnDisk, (name) => Buffer.byteLength(name) <= MAX_FILE_BYTES);
}
