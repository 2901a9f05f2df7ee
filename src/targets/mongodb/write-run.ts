import { setImmediate } from 'node:timers/promises';
import { documentEnd, idOf, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { isDriverError, isPassingCode } from '../../mongodb/driver-errors.js';
import { StalledWrite } from '../../mongodb/replication-watch.js';
import type { Source } from '../../mongodb/source.js';
import type { WriteChannel, WriteFault, WriteReply } from '../../mongodb/write-channel.js';
import { messageFor, WriteError } from '../../support/errors.js';
import { MAX_DOCUMENT_BYTES } from '../../support/limits.js';
import { messageOf, plural, printable, show } from '../../support/text.js';
import { classified } from '../../support/transient.js';
import type { Audience } from '../../support/wording.js';
import type { WriteResult } from '../options.js';
import { refusedByUniqueIndex, unconfirmed } from '../unique-index.js';
import { BlockedRows, type Rereading, type RowSender } from './blocked-rows.js';
import { Holders, type Clash } from './holders.js';
import { idDigestsOf, mayShareId } from './id-digests.js';
import type { WriteOptionRules } from './options.js';
import type { RequestTuner } from './request-tuner.js';
import { faultAsError, refusedByServer, refusedDelete, RefusedRow, uniqueIndexOf } from './refused-row.js';
import type { Removal } from './removals.js';
import { bytesOf } from './requests.js';
import { respell } from './respell.js';
import type { ShardRouter } from './shard-router.js';
import { checkIds, idSpansOf, isById, StatementWriter, type Matching, type ShardKeyValue } from './statements.js';
import { hasZeroTimestamp, insertKeepingZeros } from './zero-timestamps.js';

const MAX_IN_FLIGHT = 4;
const UNORDERED = { ordered: false };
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
  /** Lets a row wait for a unique value that the source has freed. */
  readonly rereading?: Rereading;
  /** Whether no row is written after one that is refused for good. */
  readonly stopsAtRefusal: boolean;
  /** Whether the rows are known to have no top-level BSON timestamp. */
  readonly lacksTimestamps?: boolean;
  /** Called for each request that has been written, with whether any row may have matched a document. */
  afterRequest?(request: RawDocuments, hasMatched: boolean, stored: Source): Promise<void>;
}

/** The part of a plan that does not depend on the deployment. */
export type RowPlan = Omit<RunPlan, 'stored' | 'target' | 'channel' | 'ordered' | 'refusesKnownIds' | 'stopsAtRefusal'>;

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
  private readonly blocked: BlockedRows | undefined;

  constructor(private readonly plan: RunPlan) {
    const { matching, refusesKnownIds, expectsMatches, rereading } = plan;
    this.mayInsertFirst = matching !== undefined && matching.upsert && isById(matching) && refusesKnownIds;
    this.insertsFirst = this.mayInsertFirst && !expectsMatches;
    if (matching?.mirrored) this.counts.deleted = 0;
    if (!matching || !rereading) return;
    this.blocked = new BlockedRows(rereading, new Holders(plan.stored, plan.channel, matching), {
      followsChanges: matching.mirrored !== undefined,
      attempt: (request) =>
        this.attempt(request, matching).catch((error) => Promise.reject(this.explain(error, request.input))),
      count: (outcome) => this.count({ rows: 1, [outcome]: 1 }),
      errorFor: ({ input, start, fault }) => this.explain(refusedByServer(start, fault), input),
    });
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
        if (this.blocked?.isFull) await Promise.all(inFlight.keys());
        if (this.failure) break;
        if (this.blocked?.isFull) await this.settle();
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
    await this.settle();
    return this.result;
  }

  /** Deletes or marks documents. Not to be called while requests are on their way. */
  async remove(removals: Iterable<Removal>): Promise<void> {
    const { channel, signal, onProgress } = this.plan;
    for (const { kind, statements, isMulti, hasMissed } of removals) {
      signal?.throwIfAborted();
      try {
        do {
          const reply = await (isMulti
            ? channel.sendOnce(kind, statements)
            : channel.send(kind, statements, UNORDERED));
          this.counts.deleted! += reply.n!;
          check(reply);
        } while (await hasMissed?.());
      } catch (error) {
        throw this.explain(error);
      }
      await onProgress?.(this.result);
    }
  }

  private async settle(): Promise<void> {
    const { rows } = this.counts;
    await this.blocked?.settle().catch((error) => {
      throw isDriverError(error) || error instanceof StalledWrite ? this.explain(error) : error;
    });
    if (this.counts.rows > rows) await this.report();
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
      else if (router) for (const piece of router.piecesOf(request)) await this.routeOrBlock(piece, matching, router);
      else if (this.insertsFirst && !this.hasZeros(request))
        await this.match(await this.insertNew(request, matching), matching);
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
    const reply = await this.sendInsert(request, this.hasZeros(request));
    this.count({ rows: reply.n ?? request.starts.length, inserted: reply.n });
    check(reply, request);
  }

  private sendInsert(request: RawDocuments, hasZeros: boolean): Promise<WriteReply> {
    const { channel } = this.plan;
    return hasZeros ? insertKeepingZeros(channel, request) : channel.send('insert', bytesOf(request));
  }

  private hasZeros(request: RawDocuments): boolean {
    return !this.plan.lacksTimestamps && hasZeroTimestamp(request);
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
    const { channel, stopsAtRefusal } = this.plan;
    const { input } = request;
    let { ordered } = this.plan;
    if (request.starts.length > 0) await this.respell(request);
    for (let rest = request; rest.starts.length > 0; statements = undefined) {
      const sent = rest.starts.length;
      const reply = await channel.send('update', statements ?? new StatementWriter(rest, matching).write(), {
        ordered,
      });
      if (reply.n === undefined) return this.count({ rows: sent });
      const clashes = this.blocked ? clashesIn(reply, rest) : [];
      const tried = ordered && clashes.length > 0 ? clashes[0].fault.index! + 1 : sent;
      const inserted = reply.upserted?.length ?? 0;
      const rows = reply.writeErrors && clashes.length === 0 ? reply.n : tried - clashes.length;
      this.count({ rows, inserted, updated: reply.n - inserted, skipped: rows - reply.n });
      check(clashes.length > 0 ? { writeConcernError: reply.writeConcernError } : reply, rest);
      if (inserted === sent) this.insertsFirst = this.mayInsertFirst;
      await this.block(clashes);
      rest = { input, starts: rest.starts.slice(tried) };
      // One more request then finds all other clashes.
      ordered = stopsAtRefusal;
    }
  }

  private async block(clashes: readonly Clash[]): Promise<void> {
    for (const clash of clashes) this.blocked!.add(clash);
    if (clashes.length > 0 && this.plan.stopsAtRefusal) await this.blocked!.settle();
  }

  /** Writes rows for `BlockedRows`. */
  private async attempt(request: RawDocuments, matching: Matching): ReturnType<RowSender['attempt']> {
    const { channel, router } = this.plan;
    const { input, starts } = request;
    if (!router) {
      await this.respell(request);
      const reply = await channel.send('update', new StatementWriter(request, matching).write(), UNORDERED);
      const clashes = clashesIn(reply, request);
      check(clashes.length > 0 ? { writeConcernError: reply.writeConcernError } : reply, request);
      return { clashes, inserted: new Set(reply.upserted?.map(({ index }) => starts[index])) };
    }
    const outcome = { clashes: [] as Clash[], inserted: new Set<number>() };
    for (const start of starts) {
      const before = this.result;
      const clash = await this.routeUntilClash({ input, starts: [start] }, matching, router);
      if (clash) outcome.clashes.push(clash);
      if (this.counts.inserted > before.inserted) outcome.inserted.add(start);
      Object.assign(this.counts, before);
    }
    return outcome;
  }

  /** A piece is not written in its order, so after a clash each of its rows is sent again alone. */
  private async routeOrBlock(piece: RawDocuments, matching: Matching, router: ShardRouter): Promise<void> {
    const before = this.result;
    if (!(await this.routeUntilClash(piece, matching, router))) return;
    Object.assign(this.counts, before);
    for (const start of piece.starts) {
      const clash = await this.routeUntilClash({ input: piece.input, starts: [start] }, matching, router);
      if (clash) await this.block([clash]);
    }
  }

  private async routeUntilClash(
    piece: RawDocuments,
    matching: Matching,
    router: ShardRouter,
  ): Promise<Clash | undefined> {
    try {
      return void (await this.route(piece, matching, router));
    } catch (error) {
      if (!this.blocked || !(error instanceof RefusedRow)) throw error;
      const clash = { input: piece.input, start: error.start!, fault: error.cause as WriteFault };
      if (!mayPass(clash)) throw error;
      return clash;
    }
  }

  private async respell(request: RawDocuments): Promise<void> {
    const { respellsIds, stored, channel } = this.plan;
    if (respellsIds)
      await respell(stored, request, channel, (one) => this.sendInsert(one, hasZeroTimestamp(one)), check);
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
    if (error instanceof WriteError) return error;
    const { target, stored, matching } = this.plan;
    const written = this.counts.rows - this.counts.skipped;
    const progress = `Written so far: ${plural(written, 'row')}`;
    if (error instanceof RefusedRow) {
      const { start, message, remedy, cause } = error;
      const path = input && [...(matching?.idFields ?? []), '_id'].find((name) => idOf(input, start!, name) != null);
      const id = path && idOf(input, start!, path);
      const subject = !input ? 'a delete' : path ? `the row with ${printable(path)} ${show(id)}` : 'a row';
      const fact = `${printable(target)}: ${subject} was refused: ${message}. ${progress}`;
      const index = input && matching?.mirrored && uniqueIndexOf(cause as WriteFault | undefined);
      if (index) {
        const refusal = refusedByUniqueIndex(index, fact, { target, written, id, cause });
        return this.blocked ? refusal : unconfirmed(refusal);
      }
      const reason = input ? 'rowRefused' : 'deleteRefused';
      return new WriteError(`${fact}. ${remedy}`, { target, written, id, cause, reason });
    }
    if (error instanceof UnmetWriteConcern || error instanceof StalledWrite) {
      const last = error instanceof StalledWrite ? 'and the last request' : 'the last of them perhaps';
      const unmet = new WriteError(
        `${printable(target)}: the write concern was not met: ${error.message}. ${progress}, ${last} on too few members. Check the members of the replica set, or change writeConcern, and write again.`,
        { target, written, cause: error.cause ?? error, reason: 'writeConcernUnmet' },
      );
      const mayEnd = error instanceof StalledWrite || isPassingCode((error.cause as WriteFault).code);
      return mayEnd ? classified(unmet, 'transient') : unmet;
    }
    const cause = stored.connection.failure(error, `write to ${target}`);
    const message = (audience: Audience): string =>
      `${messageFor(cause, audience)} ${progress}, and perhaps some of the last request.`;
    return new WriteError(message, { target, written, cause });
  }
}

/** Whether the row may get through once another document has given up a value. */
function mayPass({ input, start, fault }: Clash): boolean {
  return uniqueIndexOf(fault) !== undefined && input.field(start, '_id') !== undefined;
}

/** None if a row was refused for any other cause. */
function clashesIn({ writeErrors = [] }: WriteReply, { input, starts }: RawDocuments): Clash[] {
  const clashes = writeErrors.map((fault) => ({ input, start: starts[fault.index!], fault }));
  return clashes.every(mayPass) ? clashes : [];
}

/** Throws the first fault of a reply. Without `request`, the reply is to a delete. */
function check({ writeErrors, writeConcernError }: WriteReply, request?: RawDocuments): void {
  const fault = writeErrors?.[0];
  if (fault && isPassingCode(fault.code)) throw faultAsError(fault);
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
