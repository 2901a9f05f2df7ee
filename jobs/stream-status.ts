import type { HWMLease, HWMStore } from '../hwm-store/store.js';
import type { Backlog, MarkPosition } from '../src/changes/backlog.js';
import type { ChangeRequest } from '../src/changes/request.js';
import { inspectSource } from '../src/changes/source-info.js';
import { MarkField } from '../src/hwm/field.js';
import type { HWM } from '../src/hwm/hwm.js';
import type { FieldRequest } from '../src/hwm/request.js';
import { isTimeType, timeOf } from '../src/hwm/value.js';
import { excluding } from '../src/hwm/window.js';
import { Source } from '../src/mongodb/source.js';
import { readingOf } from '../src/reader/db-reader.js';
import { TidemarkError } from '../src/support/errors.js';
import { printable, quote } from '../src/support/text.js';
import { StoredPosition } from '../strategies/changes/stored-position.js';
import { StoredMark } from '../strategies/stored-mark.js';
import type { StreamStatus } from './results.js';
import type { StatusServers } from './status-servers.js';
import { isChangeStream, kindOf, type Stream } from './streams.js';

type Facts = { -readonly [Key in keyof StreamStatus]: StreamStatus[Key] };

const NOTES = {
  noMark: 'A snapshot keeps no mark, so neither its last run nor its lag is known.',
  stalled: 'The first copy has stopped, since no runner is alive. The next run goes on with it.',
  router: 'How long the oplog keeps a position is unknown through a router. Ask each shard: rs.printReplicationInfo().',
  forbidden:
    'How long the oplog keeps a position is unknown, since this user may not read it. The role "read" on the database "local" allows that.',
};

function runnerOf(lease: HWMLease | undefined): StreamStatus['runner'] {
  if (!lease) return null;
  const { runner: name, renewedAt, leaseMs } = lease;
  return { name, alive: Date.now() - renewedAt.getTime() <= leaseMs, renewedAt };
}

/** Lets the strategies' own checks judge a mark that has been loaded already. */
function holding(hwm: HWM | undefined): HWMStore {
  return { get: async () => hwm } as Partial<HWMStore> as HWMStore;
}

/** Finds out where one stream stands. What was learnt before a failure is kept. */
export class StreamInquiry {
  /** Set by `begin` if the change stream has to be asked. */
  place: MarkPosition | undefined;
  readonly #facts: Facts;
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
      kind: kindOf(stream),
      state: 'unknown',
      savedAt: null,
      lagMs: null,
      copy: null,
      runner: null,
      oplogLeftMs: null,
      problem: null,
      notes: [],
    };
  }

  /** Looks at the store and the source. */
  async begin(): Promise<void> {
    const { stream, servers } = this;
    const { store, mark: name } = stream;
    if (name === undefined) return this.#learn({ state: 'noMark' }, NOTES.noMark);
    await this.#attempt(async () => {
      const reading = readingOf(stream.open({ signal: servers.signal }).reader);
      // As a run reads, so that a replica set without a majority is reported, and not waited for.
      const settings = { ...reading.newSource().settings, readConcern: 'majority' } as const;
      const source = new Source(reading.connection, reading.collection, settings);
      const clock = servers.clockOf(source);
      // The clock comes before the mark, and the store is asked even if the source is away.
      await clock.catch(() => {});
      const hwm = await servers.unlessAway(store, async () => {
        if (isChangeStream(stream)) this.#learn({ runner: runnerOf(await store.getLease?.(name)) });
        return store.get(name);
      });
      this.#learn({ savedAt: hwm?.modifiedAt ?? null });
      this.#now = await clock;
      const request = { ...reading.mark!, source };
      await servers.unlessAway(source.connection, () =>
        isChangeStream(stream)
          ? this.#beginChanges(request as ChangeRequest, hwm)
          : this.#askField(request as FieldRequest, hwm),
      );
    });
  }

  async finish(backlogOf: (place: MarkPosition) => Promise<Backlog>): Promise<void> {
    const { place, servers } = this;
    if (!place) return;
    await this.#attempt(async () => {
      const backlog = await servers.unlessAway(place.source.connection, () => backlogOf(place));
      if (backlog.kind === 'lost' && !this.#startsAnew) return this.#lose(place.source, backlog.reason);
      const { copy, savedAt, runner } = this.#facts;
      const lagMs = backlog.kind === 'changes' ? this.#ageOf(backlog.oldestAt.getTime()) : 0;
      if (!copy) this.#learn({ state: backlog.kind === 'none' ? 'current' : 'behind', lagMs });
      else {
        // The documents that a copy has yet to reach are waiting too, even if nothing changes.
        const waitedMs = this.#startsAnew && backlog.kind === 'changes' ? 0 : Date.now() - savedAt!.getTime();
        this.#learn({ lagMs: Math.max(lagMs, waitedMs), state: runner?.alive ? 'copying' : 'stalled' });
        if (!runner?.alive) this.#learn({}, NOTES.stalled);
      }
      if (!this.#startsAnew) await this.#askOplog(place);
    });
  }

  verdict(maxLagMs: number | undefined): StreamStatus {
    const { state, lagMs } = this.#facts;
    const problem =
      this.#facts.problem ??
      (maxLagMs === undefined
        ? null
        : state === 'neverRan'
          ? 'It has never run, so its lag is above any limit.'
          : (lagMs ?? 0) > maxLagMs
            ? `Its lag of ${lagMs! / 1000} s is above the limit of ${maxLagMs / 1000} s.`
            : null);
    return { ...this.#facts, problem, ok: problem === null };
  }

  async #beginChanges(request: ChangeRequest, hwm: HWM | undefined): Promise<void> {
    const { source } = request;
    const mark = await new StoredPosition(holding(hwm), request).load();
    const found = await inspectSource(source);
    if (!mark) return this.#learn({ state: 'neverRan' });
    this.#startsAnew = mark.identity === undefined;
    if (this.#startsAnew && found.identity === undefined) return this.#learn({ state: 'noSource', lagMs: 0 });
    if (!this.#startsAnew && mark.identity !== found.identity) {
      const replaced = found.isRouter ? 'replaced or resharded' : 'replaced';
      return this.#lose(source, `the collection was ${found.identity ? replaced : 'dropped or renamed'}`);
    }
    if (mark.copy) {
      // Without a query, the count comes from the server's own counter.
      const { n } = await source.command({ count: source.collection });
      this.#learn({ copy: { done: Math.min(mark.copy.done, Number(n)), total: Number(n) } });
    }
    this.place = { source, survey: found, position: mark };
  }

  async #askOplog({ source, survey: { isRouter }, position }: MarkPosition): Promise<void> {
    const spanMs = isRouter ? undefined : await this.servers.oplogSpanOf(source);
    if (spanMs === undefined) return this.#learn({}, isRouter ? NOTES.router : NOTES.forbidden);
    this.#learn({ oplogLeftMs: Math.max(0, Math.round(spanMs - this.#ageOf(position.time.t * 1000))) });
  }

  /** One seek in the field's index gives the lowest value above the mark. */
  async #askField(request: FieldRequest, hwm: HWM | undefined): Promise<void> {
    const { source, path } = request;
    const stored = await StoredMark.load(holding(hwm), request);
    if ((await source.identify()) === undefined) return this.#learn({ state: 'noSource', lagMs: 0 });
    const mark = stored.state();
    if (!mark) {
      // A run that finds no document saves no mark.
      const isEmpty = (await source.first({ filter: {}, projection: { _id: 1 } })) === undefined;
      return this.#learn(isEmpty ? { state: 'current', lagMs: 0 } : { state: 'neverRan' });
    }
    const field = new MarkField(request, stored.type!);
    if ((await field.inspectIndex()) === 'unindexed')
      return this.#learn({}, `The lag is unknown, since ${printable(path)} has no index. Create one.`);
    const next = await field.lowest({ lower: excluding(mark.value) });
    if (next === undefined) return this.#learn({ state: 'current', lagMs: 0 });
    if (isTimeType(field.type)) return this.#learn({ state: 'behind', lagMs: this.#ageOf(timeOf(next)) });
    this.#learn({ state: 'behind' }, `The lag is unknown, since ${printable(path)} holds no time.`);
  }

  #lose({ collection }: Source, reason: string): void {
    const problem = `The mark ${quote(this.stream.mark!)} cannot go on with the changes of ${printable(collection)}, because ${reason}. Copy everything again after "tidemark hwm reset", and then run "tidemark verify --repair".`;
    this.#learn({ state: 'lost', problem });
  }

  #ageOf(time: number): number {
    return Math.max(0, this.#now.getTime() - time);
  }

  #learn(facts: Partial<Facts>, note?: string): void {
    Object.assign(this.#facts, facts);
    if (note) this.#facts.notes = [...this.#facts.notes, note];
  }

  async #attempt(work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      this.servers.signal?.throwIfAborted();
      if (!(error instanceof TidemarkError)) throw error;
      this.#learn({ problem: error.message });
    }
  }
}
