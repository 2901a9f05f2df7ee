import { documentEnd, type RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import { BsonOutput } from '../bson/output.js';
import type { Span } from '../bson/values.js';
import type { Resumption } from '../mongodb/source.js';
import { MIB } from '../support/limits.js';

/** About a million ObjectIds: a default partition of documents of 64 bytes. */
const MAX_LOG_BYTES = 16 * MIB;

/** "_id" and its zero, as one word. */
const ID_NAME = 0x0064695f;

/** The server puts `_id` first, which saves the search. */
function idSpan(input: BsonInput, start: number): Span | undefined {
  const limit = documentEnd(input, start) - 1;
  if (start + 9 > limit || input.view.getInt32(start + 5, true) !== ID_NAME) return input.field(start, '_id');
  const tag = input.bytes[start + 4];
  return { tag, at: start + 9, end: input.valueEnd(tag, start + 9, limit) };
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

  admit({ input, starts }: RawDocuments): RawDocuments {
    const { given, log } = this;
    if (!log && !given) return { input, starts };
    const admitted: number[] = [];
    for (const start of starts) {
      const id = idSpan(input, start);
      if (id && given?.has(String.fromCharCode(id.tag) + input.bytes.toString('latin1', id.at, id.end))) continue;
      admitted.push(start);
      if (!id || !log) continue;
      log.byte(id.tag);
      log.copy(input.bytes, id.at, id.end);
    }
    if (log && log.length > MAX_LOG_BYTES) this.log = undefined;
    return { input, starts: admitted };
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
