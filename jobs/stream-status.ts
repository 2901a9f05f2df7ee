import type { HWMLease, HWMStore } from '../hwm-store/store.js';
import type { RecordFields } from '../hwm-store/stream-record.js';
import type { Backlog, MarkPosition } from '../src/changes/backlog.js';
import { describeLoss, HistoryLost, remedyFor } from '../src/changes/history-lost.js';
import type { ChangeRequest } from '../src/changes/request.js';
import { SourceHistory } from '../src/changes/source-history.js';
import { inspectSource } from '../src/changes/source-info.js';
import type { TargetNote } from '../src/changes/state.js';
import { MarkField } from '../src/hwm/field.js';
import type { HWM } from '../src/hwm/hwm.js';
import type { FieldRequest } from '../src/hwm/request.js';
import { isTimeType, timeOf } from '../src/hwm/value.js';
import { excluding } from '../src/hwm/window.js';
import { Source } from '../src/mongodb/source.js';
import { messageFor, TidemarkError } from '../src/support/errors.js';
import { printable } from '../src/support/text.js';
import { JOB } from '../src/support/wording.js';
import { StoredPosition } from '../strategies/changes/stored-position.js';
import { Witnesses } from '../strategies/changes/witnesses.js';
import { StoredMark } from '../strategies/stored-mark.js';
import { failureIn } from './health.js';
import { describeOldValues } from './old-values.js';
import type { StreamStatus } from './results.js';
import type { StatusServers } from './status-servers.js';
import type { Stream } from './stream.js';

type Facts = { -readonly [Key in keyof StreamStatus]: StreamStatus[Key] };

const NOTES = {
  noMark: 'A snapshot keeps no mark, so neither its last run nor its lag is known.',
  stalled: 'The first copy has stopped, since no runner is alive. The next run goes on with it.',
  router: 'How long the oplog keeps a position is unknown through a router. Ask each shard: rs.printReplicationInfo().',
  forbidden:
    'How long the oplog keeps a position is unknown, since this user may not read it. The role "read" on the database "local" allows that.',
};

export function runnerOf(lease: HWMLease | undefined): StreamStatus['runner'] {
  if (!lease) return null;
  const { runner: name, renewedAt, leaseMs } = lease;
  return { name, alive: Date.now() - renewedAt.getTime() <= leaseMs, renewedAt };
}

function lagProblemOf({ state, lagMs }: Facts, maxLagMs: number): string | null {
  if (state === 'neverRan') return 'It has never run, so its lag is above any limit.';
  return (lagMs ?? 0) > maxLagMs ? `Its lag of ${lagMs! / 1000} s is above the limit of ${maxLagMs / 1000} s.` : null;
}

/** Adds what earlier runs have noted. A lost position says more than the failure that it has caused. */
function withRecord(found: Facts, record: RecordFields, revision: number | undefined): Facts {
  const { rescued, oldValues } = record;
  const outdated = oldValues && { at: oldValues.at, message: describeOldValues(found.name, oldValues) };
  const suspect = record.suspect ?? outdated;
  const failure = failureIn(record, revision);
  const facts = { ...found, rescued: rescued ? { ...rescued, since: new Date(rescued.since) } : null };
  for (const cause of record.unfinished?.causes ?? [])
    facts.notes = [...facts.notes, `${cause} Rows that need the change are rescued meanwhile.`];
  if (facts.state === 'lost') {
    // Its remedy is the resync that was refused, and must not be given without the warning.
    return failure?.reason === 'resyncRefused'
      ? { ...facts, problem: `Its position is lost. ${failure.message}` }
      : facts;
  }
  const doubt = suspect && `Its target is in doubt since ${suspect.at}: ${suspect.message}`;
  if (!failure && !doubt) return facts;
  const problem = failure ? `It failed at ${failure.at}: ${failure.message}` : doubt!;
  const others = [failure && doubt, facts.problem === failure?.message ? null : facts.problem];
  const notes = [...facts.notes, ...others.filter((note) => typeof note === 'string')];
  return { ...facts, state: failure ? 'failed' : 'suspect', problem, notes };
}

/** Lets the strategies' own checks judge a mark that has been loaded already. */
function storeWith(hwm: HWM | undefined): HWMStore {
  return { get: async () => hwm } as Partial<HWMStore> as HWMStore;
}

/** Finds out where one stream stands. What was learnt before a failure is kept. */
export class StatusCheck {
  /** Set by `begin` if the change stream has to be asked. */
  place: MarkPosition | undefined;
  /** Set if the position has left the oplog under a live runner, which may be about to save a later one. */
  mayBeOutdated = false;
  readonly #facts: Facts;
  #targets: readonly TargetNote[] = [];
  #record: RecordFields = {};
  #revision: number | undefined;
  #now!: Date;
  /** Whether the next run begins a first copy, whatever has become of the position. */
  #startsAnew = false;

  constructor(
    private readonly stream: Stream,
    private readonly servers: StatusServers,
  ) {
    this.#facts = {
      name: stream.name,
      ok: true,
      kind: stream.kind,
      state: 'unknown',
      savedAt: null,
      lagMs: null,
      copy: null,
      runner: null,
      oplogLeftMs: null,
      rescued: null,
      problem: null,
      notes: [],
    };
  }

  /** Looks at the store and the source. */
  async begin(): Promise<void> {
    const { stream, servers } = this;
    const { store, mark: name } = stream;
    if (name === undefined) {
      // A snapshot needs no store, so one that is away is not its problem.
      this.#record = await servers.unlessAway(store, () => stream.record.read()).catch(() => ({}));
      return this.#set({ state: 'noMark' }, NOTES.noMark);
    }
    await this.#attempt(async () => {
      const { reading } = stream.open({ signal: servers.signal });
      // As a run reads, so that a replica set without a majority is reported, and not waited for.
      const settings = { ...reading.newSource().settings, readConcern: 'majority' } as const;
      const source = new Source(reading.connection, reading.collection, settings);
      const clock = servers.clockOf(source);
      // The clock comes before the mark, and the store is asked even if the source is away.
      await clock.catch(() => {});
      const hwm = await servers.unlessAway(store, async () => {
        if (stream.kind === 'changes') this.#set({ runner: runnerOf(await store.getLease?.(name)) });
        this.#record = await stream.record.read();
        return store.get(name);
      });
      this.#revision = hwm?.revision;
      this.#set({ savedAt: hwm?.modifiedAt ?? null });
      const witnesses = Witnesses.in(this.#record, hwm?.revision);
      this.#now = await clock;
      const request = { ...reading.mark!, source };
      await servers.unlessAway(source.connection, () =>
        stream.kind === 'changes'
          ? this.#beginChanges(request as ChangeRequest, hwm, witnesses)
          : this.#askField(request as FieldRequest, hwm),
      );
    });
  }

  async finish(backlogOf: (place: MarkPosition) => Promise<Backlog>): Promise<void> {
    const { place, servers } = this;
    if (!place) return;
    await this.#attempt(async () => {
      const backlog = await servers.unlessAway(place.source.connection, () => backlogOf(place));
      if (backlog.kind === 'lost' && !this.#startsAnew) return this.#setLost(place.source, backlog.loss);
      const { copy, savedAt, runner } = this.#facts;
      const lagMs = backlog.kind === 'changes' ? this.#ageOf(backlog.oldestAt.getTime()) : 0;
      if (!copy) this.#set({ state: backlog.kind === 'none' ? 'current' : 'behind', lagMs });
      else {
        // The documents that a copy has yet to reach are waiting too, even if nothing changes.
        const waitedMs = this.#startsAnew && backlog.kind === 'changes' ? 0 : Date.now() - savedAt!.getTime();
        this.#set({ lagMs: Math.max(lagMs, waitedMs), state: runner?.alive ? 'copying' : 'stalled' });
        if (!runner?.alive) this.#set({}, NOTES.stalled);
      }
      if (!this.#startsAnew) await this.#askOplog(place);
    });
  }

  result(maxLagMs: number | undefined): StreamStatus {
    const facts = withRecord(this.#facts, this.#record, this.#revision);
    const problem = facts.problem ?? (maxLagMs === undefined ? null : lagProblemOf(facts, maxLagMs));
    return { ...facts, problem, ok: problem === null };
  }

  async #beginChanges(request: ChangeRequest, hwm: HWM | undefined, witnesses: Map<string, string>): Promise<void> {
    const { source } = request;
    const mark = await new StoredPosition(storeWith(hwm), request).load();
    const found = await inspectSource(source);
    if (!mark) return this.#set({ state: 'neverRan' });
    this.#startsAnew = mark.identity === undefined;
    if (this.#startsAnew && found.identity === undefined) return this.#set({ state: 'noSource', lagMs: 0 });
    this.#targets = mark.targets;
    if (mark.identity !== undefined) {
      try {
        await new SourceHistory(source, witnesses).check(mark.identity, found);
      } catch (error) {
        if (!(error instanceof HistoryLost)) throw error;
        return this.#setLost(source, error);
      }
    }
    if (mark.copy) {
      const total = await source.estimatedCount();
      this.#set({ copy: { done: Math.min(mark.copy.done, total), total } });
    }
    this.place = { source, info: found, position: mark };
  }

  async #askOplog({ source, info: { isRouter }, position }: MarkPosition): Promise<void> {
    const spanMs = isRouter ? undefined : await this.servers.oplogSpanOf(source);
    if (spanMs === undefined) return this.#set({}, isRouter ? NOTES.router : NOTES.forbidden);
    this.#set({ oplogLeftMs: Math.max(0, Math.round(spanMs - this.#ageOf(position.time.t * 1000))) });
  }

  /** One seek in the field's index gives the lowest value above the mark. */
  async #askField(request: FieldRequest, hwm: HWM | undefined): Promise<void> {
    const { source, path } = request;
    const stored = await StoredMark.load(storeWith(hwm), request);
    if ((await source.identify()) === undefined) return this.#set({ state: 'noSource', lagMs: 0 });
    const mark = stored.state();
    if (!mark) {
      // A run that finds no document saves no mark.
      const isEmpty = (await source.first({ filter: {}, projection: { _id: 1 } })) === undefined;
      return this.#set(isEmpty ? { state: 'current', lagMs: 0 } : { state: 'neverRan' });
    }
    const field = new MarkField(request, hwm!.type);
    if ((await field.inspectIndex()) === 'unindexed')
      return this.#set({}, `The lag is unknown, since ${printable(path)} has no index. Create one.`);
    const next = await field.lowest({ lower: excluding(mark.value) });
    if (next === undefined) return this.#set({ state: 'current', lagMs: 0 });
    if (isTimeType(field.type)) return this.#set({ state: 'behind', lagMs: this.#ageOf(timeOf(next)) });
    this.#set({ state: 'behind' }, `The lag is unknown, since ${printable(path)} holds no time.`);
  }

  #setLost({ collection }: Source, loss: HistoryLost): void {
    const mark = this.stream.mark!;
    const problem = `${describeLoss(loss, mark, collection)}. ${remedyFor(loss, mark, this.#targets, JOB)}`;
    this.#set({ state: 'lost', problem });
    this.mayBeOutdated = loss.facts.cause === 'oplog' && this.#facts.runner?.alive === true;
  }

  #ageOf(time: number): number {
    return Math.max(0, this.#now.getTime() - time);
  }

  #set(facts: Partial<Facts>, note?: string): void {
    Object.assign(this.#facts, facts);
    if (note) this.#facts.notes = [...this.#facts.notes, note];
  }

  async #attempt(work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      this.servers.signal?.throwIfAborted();
      if (!(error instanceof TidemarkError)) throw error;
      this.#set({ problem: messageFor(error, JOB) });
    }
  }
}
