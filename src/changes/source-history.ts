import { Timestamp } from 'mongodb';
import type { Source } from '../mongodb/source.js';
import { HistoryLost, lossOf } from './history-lost.js';
import { lacksEntry } from './oplog-entry.js';
import { probe } from './probe.js';
import { inspectSource, type SourceInfo } from './source-info.js';

/** The time of the collection's last known event, and the shards that it may lie on. */
const EVENT_KEY = 'sourceEvent';
/** The latest election: a time after it, its id, and the process that won it. */
const PRIMARY_KEY = 'sourcePrimary';
/** Stands in for a last event that was not found: two times with an oplog entry from one to the other, and their primary. */
const ENTRY_KEY = 'sourceEntry';
/** The value of `EVENT_KEY` after a search that has found nothing. */
const NO_EVENT = 'none';

/** A shard without the event reads its oplog to the end, and the router waits for that. */
const ROUTER_SCAN_MS = 10_000;
const SEARCH = { eventsPerProbe: 1000, scanMs: 100, totalMs: 400, growth: 8, maxSeconds: 8 ** 7 };

function parse(text: string | undefined): { time: Timestamp; words: string[] } | undefined {
  const [time, ...words] = text?.split(' ') ?? [];
  return /^\d{1,19}$/.test(time) ? { time: new Timestamp(BigInt(time)), words } : undefined;
}

/** Takes a `SourceHistory.lastEvent` into `witnesses`, unless they have one as late. Says whether it did. */
export function adoptEvent(witnesses: Map<string, string>, event: string | undefined): boolean {
  const [own, other] = [parse(witnesses.get(EVENT_KEY)), parse(event)];
  if (!other || own?.time.greaterThanOrEqual(other.time)) return false;
  witnesses.delete(ENTRY_KEY);
  witnesses.set(EVENT_KEY, event!);
  return true;
}

function restored(sign: string): HistoryLost {
  return new HistoryLost(`the source was restored, or its replica set was initiated again: ${sign}`, {
    cause: 'restored',
  });
}

/**
 * Tells whether a source has gone back in time. The server does not: it resumes at any time that its oplog spans, or that
 * lies before the set was initiated. But an oplog that spans an entry must have it, and an election has one winner.
 */
export class SourceHistory {
  constructor(
    private readonly source: Source,
    private readonly witnesses: Map<string, string>,
    private readonly signal?: AbortSignal,
  ) {}

  get lastEvent(): string | undefined {
    return this.witnesses.get(EVENT_KEY);
  }

  /** Throws `HistoryLost` unless the source is the collection `identity`, with all that it is known to have had. */
  async check(identity: string, info: SourceInfo): Promise<void> {
    if (info.identity !== identity) throw await lossOf(this.source, identity, info);
    this.checkElection(info);
    await this.checkEvent(info);
    await this.checkEntry(info);
    this.noteElection(info);
  }

  noteEvent(time: Timestamp, { shards }: SourceInfo): void {
    this.witnesses.delete(ENTRY_KEY);
    this.witnesses.set(EVENT_KEY, [time.toString(), ...shards.map(encodeURIComponent)].join(' '));
  }

  noteElection({ primary }: SourceInfo): void {
    const known = parse(this.witnesses.get(PRIMARY_KEY));
    if (!primary || (known && known.words[0] >= primary.electionId)) return;
    this.witnesses.set(PRIMARY_KEY, `${primary.writtenAt.toString()} ${primary.electionId} ${primary.processId}`);
  }

  /** Looks back for the last event before a first copy, once and briefly, in ever longer steps and then by halving. */
  async findEvent(info: SourceInfo): Promise<void> {
    if (this.witnesses.has(EVENT_KEY)) return;
    const { signal } = this;
    const { eventsPerProbe: maxEvents, scanMs, totalMs, growth, maxSeconds } = SEARCH;
    const endAt = performance.now() + totalMs;
    // The last event lies in a second from `low` on, and before `high`.
    let low: number | undefined;
    let high = info.now.t + 1;
    for (let back = 1; back <= maxSeconds && performance.now() < endAt;) {
      const t = low === undefined ? info.now.t - back : Math.ceil((low + high) / 2);
      if (t >= high) break;
      const found = await probe(this.source, info, { from: new Timestamp({ t, i: 1 }), maxEvents, scanMs, signal });
      if (found.kind === 'events') this.noteEvent(found.lastAt, info);
      if (found.kind === 'events' && found.isAll) return;
      if (found.kind === 'timedOut') break;
      if (found.kind === 'none') high = t;
      else low = found.kind === 'events' ? found.lastAt.t : t;
      if (low === undefined) back *= growth;
    }
    if (!this.witnesses.has(EVENT_KEY)) this.witnesses.set(EVENT_KEY, NO_EVENT);
    this.noteEntry(info);
  }

  /** The last write may yet be rolled back, and the majority's time need not be that of an entry. One of them will do. */
  private noteEntry({ primary }: SourceInfo): void {
    if (!primary || primary.committedAt.isZero()) return;
    const { committedAt, writtenAt, processId } = primary;
    this.witnesses.set(ENTRY_KEY, `${committedAt.toString()} ${writtenAt.toString()} ${processId}`);
  }

  /** A process cannot lose what a majority had, so only another one is asked. */
  private async checkEntry(info: SourceInfo): Promise<void> {
    const { primary } = info;
    const known = parse(this.witnesses.get(ENTRY_KEY));
    const upTo = parse(known?.words[0])?.time;
    if (!known || !upTo || !primary || primary.processId === known.words[1]) return;
    // A deposed primary may not have come so far. It cannot commit anything later, either.
    if (!primary.committedAt.greaterThan(upTo)) return;
    if (!(await lacksEntry(this.source, known.time, upTo))) return this.noteEntry(info);
    const { primary: after } = await inspectSource(this.source);
    if (after?.electionId === primary.electionId && after.processId === primary.processId)
      throw restored(`its oplog lacks the write of ${new Date(known.time.t * 1000).toISOString()}`);
  }

  private checkElection({ primary }: SourceInfo): void {
    const known = parse(this.witnesses.get(PRIMARY_KEY));
    // A deposed primary that has yet to learn of it can commit nothing after its successor's election.
    if (!known || !primary?.committedAt.greaterThan(known.time)) return;
    const [electionId, processId] = known.words;
    if (primary.electionId < electionId || (primary.electionId === electionId && primary.processId !== processId))
      throw restored('it has forgotten an election');
  }

  private async checkEvent(info: SourceInfo): Promise<void> {
    const known = parse(this.witnesses.get(EVENT_KEY));
    // A shard that is removed takes its oplog with it.
    if (!known?.words.every((shard) => info.shards.map(encodeURIComponent).includes(shard))) return;
    const { time } = known;
    const scanMs = info.isRouter ? ROUTER_SCAN_MS : undefined;
    const found = await probe(this.source, info, { from: time, upTo: time, maxEvents: 1, scanMs, signal: this.signal });
    // A secondary may not have come so far yet.
    const isMissing =
      found.kind === 'events'
        ? !found.lastAt.equals(time)
        : found.kind === 'none' && (found.upTo.greaterThan(time) || (!!info.primary && info.now.lessThan(time)));
    if (isMissing) throw restored(`its oplog lacks the change of ${new Date(time.t * 1000).toISOString()}`);
  }
}
