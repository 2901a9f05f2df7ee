import { documentEnd, type RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import { BsonOutput } from '../bson/output.js';
import { Tag } from '../bson/tags.js';
import type { Resumption } from '../mongodb/source.js';
import { ConnectionError } from '../support/errors.js';
import { MIB } from '../support/limits.js';
import { printable } from '../support/text.js';

/** About a million ObjectIds: a default partition of documents of 64 bytes. */
const MAX_LOG_BYTES = 16 * MIB;
export const MAX_LOGGED_IDS = 1_000_000;

/** "_id" and its zero, as one word. */
const ID_NAME = 0x0064695f;

/** An id's tag and bytes. The log holds no empty key, so a document without an id is never left out. */
function keyOf(input: BsonInput, start: number): string {
  const id = input.field(start, '_id');
  return id ? String.fromCharCode(id.tag) + input.bytes.toString('latin1', id.at, id.end) : '';
}

/** The server puts `_id` first, which saves the search. An ObjectId there is copied as its tag and three words. */
export function noteId(log: BsonOutput, input: BsonInput, start: number): void {
  const { view } = input;
  const limit = documentEnd(input, start) - 1;
  const isFirst = start + 9 <= limit && view.getInt32(start + 5, true) === ID_NAME;
  const tag = input.bytes[start + 4];
  if (isFirst && tag === Tag.ObjectId && start + 21 <= limit) {
    const at = log.claim(13);
    log.bytes[at] = tag;
    for (let i = 0; i < 12; i += 4) log.view.setInt32(at + 1 + i, view.getInt32(start + 9 + i, true), true);
    return;
  }
  const id = isFirst ? { tag, at: start + 9, end: input.valueEnd(tag, start + 9, limit) } : input.field(start, '_id');
  if (!id) return;
  log.byte(id.tag);
  log.copy(input.bytes, id.at, id.end);
}

/** Visits the ids that `noteId` has written. */
export function forEachId(log: BsonInput, visit: (at: number, end: number) => void): void {
  const { bytes } = log;
  for (let at = 0, end; at < bytes.length; at = end) visit(at, (end = log.valueEnd(bytes[at], at + 1, bytes.length)));
}

function noteIds(log: BsonOutput, { input, starts }: RawDocuments): void {
  for (let i = 0; i < starts.length; i++) noteId(log, input, starts[i]);
}

/** Whether a query's ids identify its documents. It is looked up only when a read breaks off. */
export interface IdTrust {
  /** A reason why `_id` does not tell the documents apart. */
  readonly obstacle: string | undefined;
  /** Across shards only the application keeps `_id` unique. */
  readonly isCluster: boolean;
}

/**
 * Resumes a partition by reading it again and leaving out the ids that it has given. That needs no sort, so it works
 * under any filter, hint and plan. The ids are only copied until a read breaks off, and indexed then.
 */
export class IdLog implements Resumption {
  private log: BsonOutput | undefined = new BsonOutput();
  /** How often each id was given before the last restart, and has not been passed since. */
  private given: Map<string, number> | undefined;
  private isCluster = false;

  constructor(
    private readonly collection: string,
    private readonly trust: () => Promise<IdTrust>,
  ) {}

  admit(documents: RawDocuments): RawDocuments {
    const { given, log } = this;
    const { input } = documents;
    const starts = given
      ? documents.starts.filter((start) => this.isNew(given, keyOf(input, start)))
      : documents.starts;
    if (log) noteIds(log, { input, starts });
    if (log && log.length > MAX_LOG_BYTES) this.log = undefined;
    return { input, starts };
  }

  async restart(): Promise<string | undefined> {
    if (!this.log)
      return 'the partition is too large to remember its ids; a partitioner with smaller partitions avoids that';
    const { obstacle, isCluster } = await this.trust();
    if (obstacle) return obstacle;
    this.isCluster = isCluster;
    const input = this.log.toInput();
    const given = (this.given = new Map<string, number>());
    forEachId(input, (at, end) => {
      const key = input.bytes.toString('latin1', at, end);
      given.set(key, (given.get(key) ?? 0) + 1);
    });
    return undefined;
  }

  private isNew(given: Map<string, number>, key: string): boolean {
    const times = given.get(key);
    if (times === undefined) return true;
    if (times === 0 && this.isCluster)
      throw new ConnectionError(
        ({ isRetried }) =>
          `The read of ${printable(this.collection)} broke off and cannot be resumed, because an _id came twice and may name a document on each of two shards.${isRetried ? '' : ' Run it again.'}`,
        { reason: 'readNotResumable', facts: { collection: this.collection } },
      );
    given.set(key, times - 1);
    return false;
  }
}
