import { setImmediate } from 'node:timers/promises';
import { documentEnd, idOf, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { isTransientCode } from '../../mongodb/driver-errors.js';
import { StalledWrite } from '../../mongodb/replication-watch.js';
import type { Source } from '../../mongodb/source.js';
import type { WriteChannel, WriteReply } from '../../mongodb/write-channel.js';
import { messageFor, WriteError } from '../../support/errors.js';
import { MAX_DOCUMENT_BYTES } from '../../support/limits.js';
import { messageOf, plural, printable, show } from '../../support/text.js';
import type { Audience } from '../../support/wording.js';
import type { WriteResult } from '../options.js';
import { refusedByUniqueIndex } from '../unique-index.js';
import { idDigestsOf, mayShareId } from './id-digests.js';
import type { WriteOptionRules } from './options.js';
import type { RequestTuner } from './request-tuner.js';
import { faultAsError, refusedByServer, refusedDelete, RefusedRow, uniqueIndexOf } from './refused-row.js';
import type { Removal } from './removals.js';
import { bytesOf } from './requests.js';
import { respell } from './respell.js';
import type { ShardRouter } from './shard-router.js';
import { checkIds, idSpansOf, isById, StatementWriter, type Matching, type ShardKeyValue } from './statements.js';

const MAX_IN_FLIGHT = 4;
/** How often documents are looked up again that moved or vanished before their update. */
const MAX_LOOKUPS = 5;

interface RunPlan extends Pick<WriteOptionRules, 'signal' | 'onProgress'> {
  /** The collection that the channel leads to. */
  readonly stored: Source;
  /** The name that messages give. The channel may lead to a staging collection. */
  readonly target: string;
  readonly channel: WriteChannel;
  readonly ordered: boolean;
  /** The one that sizes the requests. */
  readonly tuner?: RequestTuner;
  /** Undefined for plain inserts. */
  readonly matching: Matching | undefined;
  /** Whether the server will answer, and refuse any `_id` that exists. Across shards it may not. */
  readonly refusesKnownIds: boolean;
  /** For a target that is sharded by more than the id. */
  readonly router?: ShardRouter;
  /** Whether most rows will find a document, so that trying inserts first would be a waste. */
  readonly expectsMatches?: boolean;
  /** Under a collation: whether documents are to take their rows' spelling of the id. */
  readonly respellsIds?: boolean;
  /** Called for each request that has been written, with whether any row may have matched a document. */
  afterRequest?(request: RawDocuments, hasMatched: boolean, stored: Source): Promise<void>;
}

/** The part of a plan that does not depend on the deployment. */
export type RowPlan = Omit<RunPlan, 'stored' | 'target' | 'channel' | 'ordered' | 'refusesKnownIds'>;

type Counts = { -readonly [Name in keyof WriteResult]: number };

class UnmetWriteConcern extends Error {}

/** Sends the requests of one write to a collection, and counts the rows. */
export class WriteRun {
  private readonly counts: Counts = { rows: 0, inserted: 0, updated: 0, skipped: 0 };
  private readonly mayInsertFirst: boolean;
  /** An upsert of a new document costs the server four inserts, so inserts are tried until one clashes. */
  private insertsFirst: boolean;
  private reporting: Promise<unknown> | undefined;
  private failure: { error: unknown; input?: BsonInput } | undefined;

  constructor(private readonly plan: RunPlan) {
    const { matching, refusesKnownIds, expectsMatches } = plan;
    this.mayInsertFirst = matching !== undefined && matching.upsert && isById(matching) && refusesKnownIds;
    this.insertsFirst = this.mayInsertFirst && !expectsMatches;
    if (matching?.mirrored) this.counts.deleted = 0;
  }

  get result(): WriteResult {
    return { ...this.counts };
  }

  async write(requests: AsyncIterable<RawDocuments> | Iterable<RawDocuments>): Promise<WriteResult> {
    const { ordered, tuner, signal } = this.plan;
    /** Each with the digests of its ids, if requests without a common id may overlap. */
    const inFlight = new Map<Promise<void>, Float64Array | undefined>();
    try {
      // The next request is read and encoded while the server works on those before it.
      for await (const request of requests) {
        const statements = this.statementsAhead(request);
        const ids = tuner?.overlaps ? idDigestsOf(request) : undefined;
        // The last row for an id wins, so a request waits for each that may have one of its ids.
        if (ordered)
          for (const [earlier, theirs] of inFlight) if (!ids || !theirs || mayShareId(ids, theirs)) await earlier;
        if (inFlight.size >= MAX_IN_FLIGHT) await Promise.race(inFlight.keys());
        if (this.failure) break;
        signal?.throwIfAborted();
        const sending: Promise<void> = this.send(request, statements).then(() => void inFlight.delete(sending));
        inFlight.set(sending, ids);
        // The request needs a turn of the event loop to reach the socket, and encoding the next would hold that up.
        await setImmediate();
      }
    } finally {
      await Promise.all(inFlight.keys());
    }
    // Explained only now, when the count is final.
    if (this.failure)
      throw this.failure.input ? this.explain(this.failure.error, this.failure.input) : this.failure.error;
    return this.result;
  }

  /** Deletes or marks documents. Not to be called while requests are on their way. */
  async remove(removals: Iterable<Removal>): Promise<void> {
    const { channel, signal, onProgress } = this.plan;
    for (const { kind, statement, hasMissed } of removals) {
      signal?.throwIfAborted();
      try {
        do {
          const reply = await channel.sendRepeatable(kind, statement);
          this.counts.deleted! += reply.n!;
          check(reply);
        } while (await hasMissed?.());
      } catch (error) {
        throw this.explain(error);
      }
      await onProgress?.(this.result);
    }
  }

  /** Encodes the update statements while the server works on earlier requests. */
  private statementsAhead(request: RawDocuments): Uint8Array | undefined {
    const { matching, router } = this.plan;
    if (!matching || router || this.insertsFirst) return undefined;
    try {
      return new StatementWriter(request, matching).write();
    } catch {
      // `send` throws the same error later, so that the faults of earlier requests come first.
      return undefined;
    }
  }

  /** Never rejects: the first failure is kept for `write`. */
  private async send(request: RawDocuments, statements: Uint8Array | undefined): Promise<void> {
    try {
      checkSize(request);
      const { matching, router, tuner, stored } = this.plan;
      const { inserted, updated } = this.counts;
      const start = performance.now();
      if (!matching) await this.insert(request);
      else if (router) for (const piece of router.piecesOf(request)) await this.route(piece, matching, router);
      else if (this.insertsFirst) await this.match(await this.insertNew(request, matching), matching);
      else await this.match(request, matching, statements);
      await tuner?.note(request, performance.now() - start, stored);
      // An unacknowledged write counts nothing.
      const hasMatched = this.counts.updated > updated || this.counts.inserted === inserted;
      await this.plan.afterRequest?.(request, hasMatched, stored);
    } catch (error) {
      return void (this.failure ??= { error, input: request.input });
    }
    await this.report().catch((error) => (this.failure ??= { error }));
  }

  /** In an ordered write a call of `onProgress` waits for the one before it, also where requests overlap. */
  private async report(): Promise<unknown> {
    const { ordered, onProgress } = this.plan;
    if (!ordered) return onProgress?.(this.result);
    return (this.reporting = Promise.resolve(this.reporting).then(() => onProgress?.(this.result)));
  }

  private async insert(request: RawDocuments): Promise<void> {
    const reply = await this.plan.channel.send('insert', bytesOf(request));
    this.count({ rows: reply.n ?? request.starts.length, inserted: reply.n });
    check(reply, request);
  }

  /** Inserts what it can, and returns the other rows. Upserting those either succeeds or reports their fault. */
  private async insertNew(request: RawDocuments, matching: Matching): Promise<RawDocuments> {
    const { input, starts } = request;
    checkIds(request, matching);
    const { writeErrors = [], ...reply } = await this.plan.channel.send('insert', bytesOf(request));
    this.count({ rows: reply.n!, inserted: reply.n });
    check(reply, request);
    if (writeErrors.length === 0) return { input, starts: [] };
    this.insertsFirst = false;
    // After an interruption the server stops even an unordered request.
    const isListed = !this.plan.ordered && reply.n! + writeErrors.length === starts.length;
    if (!isListed && !this.plan.ordered) check({ writeErrors: writeErrors.slice(-1) }, request);
    const rest = isListed ? writeErrors.map(({ index }) => starts[index!]) : starts.slice(writeErrors[0].index);
    return { input, starts: rest };
  }

  private async match(request: RawDocuments, matching: Matching, statements?: Uint8Array): Promise<void> {
    const sent = request.starts.length;
    if (sent === 0) return;
    await this.respell(request);
    const reply = await this.plan.channel.send('update', statements ?? new StatementWriter(request, matching).write());
    if (reply.n === undefined) return this.count({ rows: sent });
    const inserted = reply.upserted?.length ?? 0;
    const rows = reply.writeErrors ? reply.n : sent;
    this.count({ rows, inserted, updated: reply.n - inserted, skipped: rows - reply.n });
    check(reply, request);
    if (inserted === sent) this.insertsFirst = this.mayInsertFirst;
  }

  private async respell(request: RawDocuments): Promise<void> {
    const { respellsIds, stored, channel } = this.plan;
    if (respellsIds) await respell(stored, request, channel, check);
  }

  /** Never upserts, since that could put a second document with the id on another shard. */
  private async route(piece: RawDocuments, matching: Matching, router: ShardRouter): Promise<void> {
    const { input, starts } = piece;
    await this.respell(piece);
    for (let lookups = 1; ; lookups++) {
      const shardKeys = await router.locate(piece);
      const known = { input, starts: starts.filter((start) => shardKeys.has(start)) };
      const matched = await this.updateByShardKey(known, { ...matching, upsert: false }, shardKeys);
      if (matched < known.starts.length) {
        this.count({ rows: -matched, updated: -matched });
        if (lookups < MAX_LOOKUPS) continue;
        throw new RefusedRow(known.starts[0], 'its document, or that of a row after it, keeps moving', 'Write again.');
      }
      const unknown = starts.filter((start) => !shardKeys.has(start));
      const fresh = unknown.filter((start) => matching.upsert || !idSpansOf(input, start, matching)[0]);
      this.count({ rows: unknown.length - fresh.length, skipped: unknown.length - fresh.length });
      if (fresh.length > 0) await this.insert({ input, starts: fresh });
      return;
    }
  }

  /** The server moves a document to another shard only in a request of its own, so a refused row is sent again alone. */
  private async updateByShardKey(
    { input, starts }: RawDocuments,
    matching: Matching,
    shardKeys: ReadonlyMap<number, readonly ShardKeyValue[]>,
  ): Promise<number> {
    let matched = 0;
    for (let next = 0, size = starts.length; next < starts.length;) {
      const part = { input, starts: starts.slice(next, next + size) };
      const reply = await this.plan.channel.send('update', new StatementWriter(part, matching, shardKeys).write());
      this.count({ rows: reply.n!, updated: reply.n });
      matched += reply.n!;
      const refused = part.starts.length > 1 ? reply.writeErrors?.[0]?.index : undefined;
      check(refused === undefined ? reply : { writeConcernError: reply.writeConcernError }, part);
      // The row may have moved. The lookup waits until both shards show that.
      if (part.starts.length === 1) await this.plan.router!.locate(part);
      next += refused ?? part.starts.length;
      size = refused === undefined ? 8 * size : 1;
    }
    return matched;
  }

  private count({ rows, inserted = 0, updated = 0, skipped = 0 }: Partial<WriteResult> & { rows: number }): void {
    this.counts.rows += rows;
    this.counts.inserted += inserted;
    this.counts.updated += updated;
    this.counts.skipped += skipped;
  }

  private explain(error: unknown, input?: BsonInput): WriteError {
    const { target, stored, matching } = this.plan;
    const written = this.counts.rows - this.counts.skipped;
    const progress = `Written so far: ${plural(written, 'row')}`;
    if (error instanceof RefusedRow) {
      const { start, message, remedy, cause } = error;
      const path = input && [...(matching?.idFields ?? []), '_id'].find((name) => idOf(input, start!, name) != null);
      const id = path && idOf(input, start!, path);
      const subject = !input ? 'a delete' : path ? `the row with ${printable(path)} ${show(id)}` : 'a row';
      const fact = `${printable(target)}: ${subject} was refused: ${message}. ${progress}`;
      const index = input && matching?.mirrored && uniqueIndexOf(error);
      if (index) return refusedByUniqueIndex(index, fact, { target, written, id, cause });
      const reason = input ? 'rowRefused' : 'deleteRefused';
      return new WriteError(`${fact}. ${remedy}`, { target, written, id, cause, reason });
    }
    if (error instanceof UnmetWriteConcern || error instanceof StalledWrite) {
      const last = error instanceof StalledWrite ? 'and the last request' : 'the last of them perhaps';
      return new WriteError(
        `${printable(target)}: the write concern was not met: ${error.message}. ${progress}, ${last} on too few members. Check the members of the replica set, or change writeConcern, and write again.`,
        { target, written, cause: error.cause ?? error, reason: 'writeConcernUnmet' },
      );
    }
    const cause = stored.connection.failure(error, `write to ${target}`);
    const message = (audience: Audience): string =>
      `${messageFor(cause, audience)} ${progress}, and perhaps some of the last request.`;
    return new WriteError(message, { target, written, cause });
  }
}

/** Throws the first fault of a reply. Without `request`, the reply is to a delete. */
function check({ writeErrors, writeConcernError }: WriteReply, request?: RawDocuments): void {
  const fault = writeErrors?.[0];
  if (fault && isTransientCode(fault.code)) throw faultAsError(fault);
  if (fault) throw request ? refusedByServer(request.starts[fault.index!], fault) : refusedDelete(fault);
  if (writeConcernError)
    throw new UnmetWriteConcern(messageOf(writeConcernError.errmsg), { cause: faultAsError(writeConcernError) });
}

function checkSize({ input, starts }: RawDocuments): void {
  // A request is cut after any large document, so only the last can be too large.
  const start = starts.at(-1)!;
  const size = documentEnd(input, start) - start;
  if (size <= MAX_DOCUMENT_BYTES) return;
  const fault = `it takes ${plural(size, 'byte')}, and a document holds 16 MiB`;
  throw new RefusedRow(start, fault, 'Make it smaller, or split it.');
}
