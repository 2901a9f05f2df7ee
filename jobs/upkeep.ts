import { hash } from 'node:crypto';
import type { RecordFields } from '../hwm-store/stream-record.js';
import { describeLoss, LOSSES, type TargetLoss } from '../src/changes/target-loss.js';
import { hashQuery } from '../src/reader/where.js';
import { pause } from '../src/support/abort.js';
import { untilNextTick } from '../src/support/clock.js';
import { messageFor, TidemarkError } from '../src/support/errors.js';
import type { Log } from '../src/support/logger.js';
import { getOrAdd } from '../src/support/objects.js';
import { plural, quote } from '../src/support/text.js';
import { isTransient } from '../src/support/transient.js';
import { JOB, worded } from '../src/support/wording.js';
import type { Compactor } from '../src/targets/compactor.js';
import type { MarkLease } from '../strategies/changes/lease.js';
import type { MarkOwner } from '../strategies/changes/mark-owner.js';
import type { SchedulerHandle } from '../strategies/changes/scheduler.js';
import { upkeeps, type SourceNews, type Upkeep } from '../strategies/changes/upkeep.js';
import { warnOfOldValues } from './old-values.js';
import { hazardOf, noteOrigin } from './origin.js';
import { openRequestIn, requestPollMs, takeRequest, type Task, type TakenRequest } from './owner-requests.js';
import { repairIfAsked } from './repair-request.js';
import { finishCopy, resyncChanges, resyncOther, UNFINISHED, type ResyncTerms } from './resync.js';
import { SharedTargets } from './shared-target.js';
import type { Stream } from './stream.js';
import { findingOf, lineageOf, sourceOf, suspicion, uncompared, type Finding } from './verify-stream.js';

const COUNT_INTERVAL_MS = 60_000;

/** A stream at work in a job. */
export interface Post {
  readonly stream: Stream;
  /** All of the job's, since a target that others share is repaired with more care. */
  readonly streams: readonly Stream[];
  readonly handle: SchedulerHandle;
  readonly signal: AbortSignal | undefined;
}

/** A resync that this process has been asked for by its own caller, who holds the lease. */
export interface Order {
  readonly lease: MarkLease;
  readonly terms: ResyncTerms;
  onEnd(finding: Finding): void;
}

/** Differs between two processes whose job files would give other rows. A schema that evolves differs by itself. */
export function versionOf(stream: Stream): string {
  const { reading, schema, target } = stream.open();
  const { filter, stages } = reading.query;
  const parts = [reading.collection, hashQuery(filter, stages ?? []), target.name, stream.policy.evolves || schema];
  return hash('sha256', JSON.stringify(stream.rules ? [...parts, stream.rules] : parts)).slice(0, 16);
}

function objectionTo({ task, options }: Task, stream: Stream): Finding | undefined {
  if (['resync', 'compact'].includes(task) && options.version === versionOf(stream)) return undefined;
  const problem = `The follower of ${quote(stream.name)} runs another version of the job, or of tidemark. Restart it or stop it, and run this command again.`;
  return uncompared('failed', problem);
}

/** The record holds no id of a row. */
function answerWith(request: TakenRequest, finding: Finding): Promise<void> {
  return request.answer({ ...finding, examples: [] });
}

/** A failure of requested work is the command's to report, and leaves the follower going. Any other is thrown. */
function failureOf(error: unknown): Finding {
  if (!(error instanceof TidemarkError) || error.code === 'HWM_CONFLICT' || isTransient(error)) throw error;
  return uncompared('failed', messageFor(error, JOB));
}

/** Each opening of a stream makes a new writer, which would read the table's log again and forget what is due. */
const tables = new WeakMap<Stream, { readonly compactor: Compactor | undefined; readonly log: Log }>();

function tableOf(stream: Stream) {
  return getOrAdd(tables, stream, () => {
    const { target, reading } = stream.open();
    return { compactor: target.compactor, log: sourceOf(reading).connection.logger };
  });
}

/** Writes maintain a table too, but old values must also leave one that gets none. */
async function maintainWhileIdle(stream: Stream, signal: AbortSignal | undefined): Promise<void> {
  const { compactor, log } = tableOf(stream);
  await compactor?.maintainIfDue(log, signal);
}

async function serveCompaction(stream: Stream, request: TakenRequest, signal: AbortSignal | undefined): Promise<void> {
  const { compactor, log } = tableOf(stream);
  const options = { purge: request.options.purge === true, signal };
  await request.answer(objectionTo(request, stream) ?? (await compactor!.compact(options, log).catch(failureOf)));
}

function rewriteRows({ stream, streams, signal }: Post, owner?: MarkOwner): Promise<unknown> {
  const soleWriter = owner && { confirm: owner.confirm };
  return findingOf(stream, new SharedTargets(streams), { repair: true, rewritesOnly: true, soleWriter, signal });
}

/** Resyncs a change stream when a command asks, or when it has to and may, and remembers what it has lost. */
class ChangeUpkeep implements Upkeep {
  readonly lease: MarkLease | undefined;
  isDue = false;
  /** Why a resync is to start by itself. */
  private cause: string | undefined;
  /** Set from such a resync to the next saved window. A second one would fare no better. */
  private hasJustResynced = false;
  private isCopying = false;
  private mayOweRepair = false;
  /** By id, the requests that wait for the end of the copy. */
  private readonly waiting = new Map<string, TakenRequest>();
  /** A loss that the store has yet to take. A folder does not show it again. */
  private unsaved: RecordFields['suspect'];
  private countedAt = -Infinity;
  private isOrderBegun = false;

  constructor(
    private readonly post: Post,
    private readonly order?: Order,
  ) {
    this.lease = order?.lease;
  }

  private get shared(): SharedTargets {
    return new SharedTargets(this.post.streams);
  }

  watch({ record, lease, handle: { scheduler } }: MarkOwner): () => void {
    const stopped = new AbortController();
    const look = async (): Promise<never> => {
      for (;;) {
        await pause(untilNextTick(scheduler.clock, requestPollMs(scheduler)), stopped.signal, scheduler.clock);
        // The runner itself reports a store that fails.
        const { requests, sample } = await record.read().catch((): RecordFields => ({}));
        if (sample || openRequestIn(requests, lease, this.waiting) !== undefined) this.isDue = true;
      }
    };
    look().catch(() => {});
    return () => stopped.abort();
  }

  async perform(owner: MarkOwner): Promise<void> {
    const { stream } = this.post;
    if (this.order && !this.isOrderBegun) {
      const finding = await this.resync(owner, this.order.terms);
      this.isOrderBegun = true;
      if (finding) this.order.onEnd(finding);
    }
    await this.saveSuspicion(owner);
    if (!this.order) await warnOfOldValues(stream);
    for (;;) {
      this.isDue = false;
      const { requests, suspect, resync, repair, sample } = await owner.record.read();
      if (sample) {
        // The mark that is saved next would hide an edit of the query.
        await hazardOf(owner);
        await owner.adoptSample(sample, sample.rows);
        await owner.record.update(() => ({ sample: undefined }));
      }
      this.isCopying = resync !== undefined;
      this.mayOweRepair = repair !== undefined;
      const id = openRequestIn(requests, owner.lease, this.waiting);
      if (id !== undefined) {
        await this.serve(owner, id, await takeRequest(owner.record, id, requests![id]));
        continue;
      }
      const isOwed = suspect && (suspect.reason === UNFINISHED ? !resync : LOSSES.includes(suspect.reason));
      const owed = suspect?.reason === UNFINISHED ? 'an earlier resync did not end' : 'its target has lost rows';
      const cause = this.cause ?? (isOwed ? owed : undefined);
      if (cause === undefined || !stream.policy.resyncs) return;
      await this.resyncByItself(owner, cause);
    }
  }

  async afterWindow(owner: MarkOwner, hasCaughtUp: boolean): Promise<void> {
    const { stream } = this.post;
    this.hasJustResynced = false;
    if (this.isDue) return;
    if (this.isCopying || this.waiting.size > 0) await this.endCopy(owner);
    await stream.retryEvolution(owner.confirm);
    await maintainWhileIdle(stream, owner.signal);
    if (!hasCaughtUp) return;
    await repairIfAsked(stream.record, this.mayOweRepair, () =>
      owner.apart(() => rewriteRows({ ...this.post, signal: owner.signal }, owner)),
    );
    this.mayOweRepair = false;
    if (stream.policy.resyncs) await this.countForFolder(owner);
  }

  async noteSource(owner: MarkOwner, news: SourceNews): Promise<void> {
    await noteOrigin(owner, news);
    // Another beginning need not copy all that the earlier files have.
    if (news.begins && this.isCopying) await owner.record.update(() => ({ resync: undefined }));
  }

  async noteLoss(owner: MarkOwner, loss: TargetLoss): Promise<boolean> {
    const { mark, policy } = this.post.stream;
    this.unsaved = suspicion(loss.reason, worded(describeLoss(loss, mark!), JOB));
    await this.saveSuspicion(owner);
    this.isDue ||= policy.resyncs === true;
    return policy.resyncs === true;
  }

  mends(error: unknown): boolean {
    if (!(error instanceof TidemarkError) || !this.post.stream.policy.resyncs || this.hasJustResynced) return false;
    // A target that has gone back in time may refuse the window that has found that out.
    if (this.isDue && error.code === 'WRITE') return true;
    if (error.reason === 'targetVanished') this.cause = 'its target has vanished';
    else if (error.reason === 'historyLost' && error.facts.cause === 'oplog')
      this.cause = 'its position has left the oplog';
    else return false;
    return true;
  }

  private async saveSuspicion({ record }: MarkOwner): Promise<void> {
    const { unsaved: suspect } = this;
    if (suspect) await record.update(() => ({ suspect, resync: undefined }));
    this.unsaved = undefined;
  }

  private async resync(owner: MarkOwner, terms: ResyncTerms): Promise<Finding | undefined> {
    owner.handle.enter('resyncing');
    const finding = await owner.apart(() => resyncChanges(this.post.stream, owner, terms));
    this.cause = undefined;
    this.countedAt = -Infinity;
    return finding;
  }

  private async serve(owner: MarkOwner, id: string, request: TakenRequest): Promise<void> {
    if (request.task === 'compact') return owner.apart(() => serveCompaction(this.post.stream, request, owner.signal));
    const terms = { shared: this.shared, deleteExtra: request.options.deleteExtra === true };
    const finding = objectionTo(request, this.post.stream) ?? (await this.resync(owner, terms).catch(failureOf));
    if (finding) await answerWith(request, finding);
    else this.waiting.set(id, request);
  }

  private async resyncByItself(owner: MarkOwner, cause: string): Promise<void> {
    const { name: stream } = this.post.stream;
    const { logger } = owner.request.source.connection;
    const finding = await this.resync(owner, { shared: this.shared, isAutomatic: true });
    this.hasJustResynced = true;
    const outcome = finding
      ? `was resynced, because ${cause}: ${plural(finding.repaired!, 'row')} repaired.`
      : `is written anew, because ${cause}.`;
    logger.warn(`The stream ${quote(stream)} ${outcome} ${finding?.problem ?? ''}`.trimEnd(), 'resynced', { stream });
  }

  private async endCopy(owner: MarkOwner): Promise<void> {
    owner.handle.leaveTurn();
    const finding = await finishCopy(this.post.stream, owner, this.shared);
    for (const request of this.waiting.values()) await answerWith(request, finding);
    this.order?.onEnd(finding);
    this.waiting.clear();
    this.isCopying = false;
  }

  private async countForFolder({ record, request, handle }: MarkOwner): Promise<void> {
    const now = handle.scheduler.clock.now();
    if (now - this.countedAt < COUNT_INTERVAL_MS) return;
    this.countedAt = this.post.stream.open().target.comparer ? Infinity : now;
    if (this.countedAt === Infinity) return;
    const documents = await request.source.estimatedCount();
    await record.update(({ origin }) => ({ origin: origin && { ...origin, documents } }));
  }
}

/** Runs a stream by `run`, together with the work that only its owner may do. */
export async function withUpkeep<Result>(post: Post, run: () => Promise<Result>, order?: Order): Promise<Result> {
  const { stream, handle } = post;
  if (stream.kind === 'changes') upkeeps.set(handle, new ChangeUpkeep(post, order));
  else await warnOfOldValues(stream);
  if (stream.kind !== 'field') return run();
  if (stream.policy.verify?.repair) await hazardOf(lineageOf(stream, post.signal));
  const result = await run();
  await repairIfAsked(stream.record, stream.policy.evolves === true, () => rewriteRows(post));
  return result;
}

/** Waits between the runs of a stream that follows no changes, and meanwhile does what commands ask of its lease. */
export async function serveRequests(post: Post, lease: MarkLease, ms: number, run: () => Promise<void>): Promise<void> {
  const { stream, streams, signal, handle } = post;
  const { record } = stream;
  const { clock } = handle.scheduler;
  const endAt = clock.now() + ms;
  do {
    await pause(Math.max(0, Math.min(endAt - clock.now(), requestPollMs(handle.scheduler))), signal, clock);
    try {
      await maintainWhileIdle(stream, signal);
      const { requests } = await record.read();
      const id = openRequestIn(requests, lease);
      if (id === undefined || !(await lease.isHeld())) continue;
      const request = await takeRequest(record, id, requests![id]);
      if (request.task === 'compact') {
        await serveCompaction(stream, request, signal);
        continue;
      }
      const terms = { shared: new SharedTargets(streams), deleteExtra: request.options.deleteExtra === true, signal };
      const finding = objectionTo(request, stream) ?? (await resyncOther(stream, run, terms).catch(failureOf));
      await answerWith(request, finding);
    } catch (error) {
      // The request stays, and the next run reports a server that is away.
      if (!isTransient(error)) throw error;
    }
  } while (clock.now() < endAt);
}
