import { documentEnd, type RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import { BsonOutput } from '../bson/output.js';
import { Tag } from '../bson/tags.js';
import type { Resumption } from '../mongodb/source.js';
import { MIB } from '../support/limits.js';

/** About a million ObjectIds: a default partition of documents of 64 bytes. */
const MAX_LOG_BYTES = 16 * MIB;

/** "_id" and its zero, as one word. */
const ID_NAME = 0x0064695f;

/** An id's tag and bytes. The log holds no empty key, so a document without an id is never left out. */
function keyOf(input: BsonInput, start: number): string {
  const id = input.field(start, '_id');
  return id ? String.fromCharCode(id.tag) + input.bytes.toString('latin1', id.at, id.end) : '';
}

/** The server puts `_id` first, which saves the search. An ObjectId there is copied as its tag and three words. */
function noteId(log: BsonOutput, input: BsonInput, start: number): void {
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

function noteIds(log: BsonOutput, { input, starts }: RawDocuments): void {
  for (let i = 0; i < starts.length; i++) noteId(log, input, starts[i]);
}

/**
 * Resumes a partition by reading it again and leaving out the ids that it has given. That needs no sort, so it works
 * under any filter, hint and plan. The ids are only copied until a read breaks off, and indexed then.
 */
export class IdLog implements Resumption {
  private log: BsonOutput | undefined = new BsonOutput();
  private given: Set<string> | undefined;

  /** `obstacle` gives a reason if the query's `_id` does not tell its documents apart. */
  constructor(private readonly obstacle: () => Promise<string | undefined>) {}

  admit(documents: RawDocuments): RawDocuments {
    const { given, log } = this;
    const { input } = documents;
    const starts = given ? documents.starts.filter((start) => !given.has(keyOf(input, start))) : documents.starts;
    if (log) noteIds(log, { input, starts });
    if (log && log.length > MAX_LOG_BYTES) this.log = undefined;
    return { input, starts };
  }

  async restart(): Promise<string | undefined> {
    if (!this.log)
      return 'the partition is too large to remember its ids; a partitioner with smaller partitions avoids that';
    const reason = await this.obstacle();
    if (reason) return reason;
    const input = this.log.toInput();
    this.given = new Set();
    for (let at = 0; at < input.bytes.length;) {
      const end = input.valueEnd(input.bytes[at], at + 1, input.bytes.length);
      this.given.add(input.bytes.toString('latin1', at, end));
      at = end;
    }
    return undefined;
  }
}
