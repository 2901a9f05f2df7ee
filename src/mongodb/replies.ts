import { setImmediate } from 'node:timers/promises';
import type { AbstractCursor, RunCommandCursor } from 'mongodb';
import { documentsOfArray, documentsOfSequence, type RawDocuments } from '../bson/documents.js';
import { BsonInput, damagedBson } from '../bson/input.js';
import { Tag } from '../bson/tags.js';
import { ConnectionError } from '../support/errors.js';
import type { Log } from '../support/logger.js';
import type { ScanToken } from './query.js';
import type { Pace } from './throttle.js';

/** Private members of the driver's cursor. Any of them may be gone in another version. */
interface CursorInternals {
  /** Asks for the next reply. */
  fetchBatch?(): Promise<void>;
  /** The latest reply. */
  documents?: { toBytes?(): Uint8Array } | null;
}

export interface Reply extends RawDocuments {
  /** Where a `natural` query goes on after this reply. The last reply may have none. */
  readonly token?: ScanToken | undefined;
}

let warnedOfFallback = false;

/** The documents in the reply to a find, aggregate or getMore. */
export function parseReply(bytes: Uint8Array): Reply {
  const input = new BsonInput(bytes);
  const cursor = input.field(0, 'cursor');
  const batch =
    cursor?.tag === Tag.Document
      ? (input.field(cursor.at, 'nextBatch') ?? input.field(cursor.at, 'firstBatch'))
      : undefined;
  if (batch?.tag !== Tag.Array) throw damagedBson(0);
  const token = input.field(cursor!.at, 'postBatchResumeToken');
  const record = token?.tag === Tag.Document ? input.field(token.at, '$recordId') : undefined;
  return {
    ...documentsOfArray(input, batch.at, batch.end),
    token: record && record.tag !== Tag.Null ? input.bytes.toString('base64', token!.at, token!.end) : undefined,
  };
}

/** Takes a reply whole, since the public calls walk it and make objects for each document. Undefined at the end. */
async function nextReply(cursor: AbstractCursor, logger: Log): Promise<Uint8Array | Uint8Array[] | undefined> {
  const internals = cursor as unknown as CursorInternals;
  // Without a fetch of our own, the reply that the cursor holds is the one that the public calls gave already.
  if (internals.fetchBatch) {
    await internals.fetchBatch();
    const reply = internals.documents?.toBytes?.();
    if (reply) {
      internals.documents = null;
      return reply;
    }
  }
  if (!(await cursor.hasNext())) return undefined;
  if (!warnedOfFallback)
    logger.warn(
      'This version of the mongodb driver hides its replies, so reading is slower. Use the version that tidemark installs.',
      'slowDriver',
    );
  warnedOfFallback = true;
  return cursor.readBufferedDocuments() as Uint8Array[];
}

function sizeOf(reply: Uint8Array | Uint8Array[] | undefined): number {
  return [reply ?? []].flat().reduce((bytes, part) => bytes + part.length, 0);
}

/** The replies of a cursor that was made with `raw: true`. The server works on the next while the caller has one. */
export async function* repliesOf(cursor: AbstractCursor, logger: Log, pace?: Pace): AsyncGenerator<Reply> {
  const fetch = (): ReturnType<typeof nextReply> =>
    pace && !cursor.id?.isZero()
      ? pace.fetch((size) => nextReply((cursor as RunCommandCursor).setBatchSize(size), logger), sizeOf)
      : nextReply(cursor, logger);
  let pending = fetch();
  try {
    for (let reply = await pending; reply; reply = await pending) {
      pending = fetch();
      pending.catch(() => {});
      // The request needs a turn of the event loop to reach the socket, and decoding would hold that up.
      await setImmediate();
      yield Array.isArray(reply) ? documentsOfSequence(Buffer.concat(reply)) : parseReply(reply);
    }
    // Closing a client closes its cursors, which then look as if they had ended.
    if (cursor.killed || !cursor.id?.isZero()) {
      throw new ConnectionError(
        `The client was closed while ${cursor.namespace} was being read. Close it only after the read has ended.`,
        { reason: 'clientClosed' },
      );
    }
  } finally {
    pace?.stop();
    // The server refuses to kill a cursor whose first reply is still on its way.
    await pending.catch(() => {});
    await cursor.close();
  }
}
