import { documentEnd, type DocumentRef } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import { BsonOutput } from '../bson/output.js';
import { MIB } from '../support/limits.js';
import { digestOf } from './digest-set.js';
import { SpoolFile } from '../support/spool-file.js';

/** How much waits in memory, and how much is taken back at a time. */
const HELD_BYTES = 2 * MIB;
const PART_BITS = 6;
const PARTS = 2 ** PART_BITS;
const LEVELS = Math.floor(32 / PART_BITS);
/** An entry is the hash of its key, its side, the size of its key, the key and the document. */
const SIDE_AT = 4;
const KEY_SIZE_AT = 5;
const KEY_AT = 9;

/** All that the two sides have under one key, in the order in which it came. */
export interface Group {
  readonly key: string;
  readonly rows: DocumentRef[];
  readonly stored: DocumentRef[];
}

/** Groups documents by key in bounded memory. Those that do not fit are spilled to disk, partitioned by the key's hash. */
export class Groups {
  private readonly held = new BsonOutput();
  private file: SpoolFile | undefined;
  private fileSize = 0;
  /** For each part, the position and the size of each of its pieces in the file. */
  private readonly pieces = Array.from({ length: PARTS }, (): number[] => []);

  constructor(
    private readonly target: string,
    private readonly level: number = 0,
  ) {}

  add(key: string, { input, start }: DocumentRef, isStored: boolean): void {
    const { held } = this;
    const size = Buffer.byteLength(key);
    held.int32(digestOf(key)[1]);
    held.byte(Number(isStored));
    held.int32(size);
    const at = held.claim(size);
    held.bytes.write(key, at);
    held.copy(input.bytes, start, documentEnd(input, start));
  }

  /** To be called after every few thousand calls of `add`. */
  async spillIfFull(): Promise<void> {
    if (this.held.length > HELD_BYTES && this.level < LEVELS) await this.spill();
  }

  async *take(): AsyncGenerator<Group[]> {
    if (!this.file) return yield groupsIn(this.held.toInput());
    await this.spill();
    for (const pieces of this.pieces.filter(({ length }) => length > 0)) {
      const part = new Groups(this.target, this.level + 1);
      try {
        for (let i = 0; i < pieces.length; i += 2) {
          const at = part.held.claim(pieces[i + 1]);
          await this.file.readInto(part.held.bytes.subarray(at, part.held.length), pieces[i]);
          await part.spillIfFull();
        }
        yield* part.take();
      } finally {
        await part.close();
      }
    }
  }

  async close(): Promise<void> {
    await this.file?.close();
  }

  private async spill(): Promise<void> {
    this.file ??= await SpoolFile.open(this.target, 'are compared');
    const input = this.held.toInput();
    const partAt = (at: number): number => (input.view.getInt32(at, true) >>> (PART_BITS * this.level)) % PARTS;
    const sizes = new Array<number>(PARTS).fill(0);
    for (let at = 0; at < input.bytes.length; at = entryEnd(input, at)) sizes[partAt(at)] += entryEnd(input, at) - at;
    let total = 0;
    const places = sizes.map((size, part) => {
      if (size > 0) this.pieces[part].push(this.fileSize + total, size);
      return (total += size) - size;
    });
    const sorted = Buffer.allocUnsafe(total);
    for (let at = 0; at < total; at = entryEnd(input, at))
      places[partAt(at)] += input.bytes.copy(sorted, places[partAt(at)], at, entryEnd(input, at));
    await this.file.add(sorted);
    this.fileSize += total;
    this.held.length = 0;
  }
}

function keyEnd({ view }: BsonInput, at: number): number {
  return at + KEY_AT + view.getInt32(at + KEY_SIZE_AT, true);
}

function entryEnd(input: BsonInput, at: number): number {
  return documentEnd(input, keyEnd(input, at));
}

function groupsIn(input: BsonInput): Group[] {
  const groups = new Map<string, Group>();
  for (let at = 0; at < input.bytes.length; at = entryEnd(input, at)) {
    const start = keyEnd(input, at);
    const key = input.bytes.toString('utf8', at + KEY_AT, start);
    const group = groups.get(key) ?? { key, rows: [], stored: [] };
    groups.set(key, group);
    (input.bytes[at + SIDE_AT] ? group.stored : group.rows).push({ input, start });
  }
  return [...groups.values()];
}
