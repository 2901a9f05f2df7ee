import type { Timestamp } from 'mongodb';
import { serverCodeOf } from '../mongodb/driver-errors.js';
import { Retries } from '../mongodb/retries.js';
import type { Moment, Source } from '../mongodb/source.js';
import { abortable, pause } from '../support/abort.js';
import { MIB } from '../support/limits.js';
import {
  CAPPED_POSITION_LOST,
  EVENTS_PER_PAGE,
  EventStream,
  HISTORY_FAULTS,
  IDLE_AWAIT_MS,
  type Page,
} from './events.js';
import { keyAt, type IdKey } from './ids.js';
import type { Rider } from './pass.js';
import { isAtEvent, positionAt, type Position } from './position.js';
import type { SharedReading } from './shared-reading.js';

/** The ids that changed between two positions. */
export interface ChangedIds {
  readonly ids: ReadonlySet<IdKey>;
  readonly position: Position;
  /** Whether more changes were waiting than a window takes. */
  readonly isFull: boolean;
  readonly reachesGoal: boolean;
}

export interface FeedSettings {
  readonly maxChanges: number;
  /** The time up to which changes are fetched without a pause. */
  readonly goal: Timestamp;
  readonly isRouter: boolean;
  /** After the goal, the pause between two requests, which lets events gather on the server. */
  readonly pauseMs: number;
  /** Set for one of many followers. A feed that shares its reading does not tell when it reaches the goal. */
  readonly shared?: SharedReading | undefined;
}

/** The changes since the position are not all to be had. The message finishes "because …". */
export class HistoryLost extends Error {}

/** An event with a whole document can exceed 16 MiB, and costs the server a lookup. */
const KEYS_ONLY = [{ $project: { operationType: 1, documentKey: 1 } }];
/** A full feed keeps the rest of its page, and so may hundreds. */
const EVENTS_PER_POLL = 512;
const MAX_ID_BYTES = 64 * MIB;
/** A router's stream that stands short of its goal for so long is opened again. It doubles, so that a slow scan can end. */
const FIRST_PATIENCE_MS = 50;

/** Gathers the ids of the next window in the background, while the block deals with the last. It holds one window at most. */
export class ChangeFeed implements Rider {
  /** When the first of the gathered ids came, by `performance.now()`. */
  firstAt: number | undefined;
  reachesGoal = false;
  /** A read at this moment sees every change that has been gathered. Known once the server has answered. */
  moment: Moment | undefined;
  isFull = false;
  isUnproven: boolean;
  private hasNews = false;
  private ids = new Set<IdKey>();
  private bytes = 0;
  private failure: { error: unknown } | undefined;
  private readonly closing = new AbortController();
  private readonly pumping: Promise<void>;
  /** Each side waits for the other: the pump for room, and its user for news. */
  private onRoom: (() => void) | undefined;
  private onNews: (() => void) | undefined;

  constructor(
    readonly source: Source,
    public position: Position,
    readonly settings: FeedSettings,
  ) {
    this.isUnproven = isAtEvent(position);
    if (settings.shared) settings.shared.feeds++;
    this.pumping = this.ride()
      .then(() => this.pump())
      .catch((error) => {
        this.failure = { error };
        this.onNews?.();
      });
  }

  /** Returns once the server has answered and `waitMs` gives 0 or less. That is asked again after each page. */
  async until(waitMs: () => number, signal: AbortSignal | undefined): Promise<void> {
    for (;;) {
      if (this.failure) throw this.failure.error;
      const remaining = this.moment ? waitMs() : Infinity;
      if (remaining <= 0) return;
      let timer: NodeJS.Timeout | undefined;
      const news = new Promise<void>((resolve) => {
        this.onNews = resolve;
        if (remaining < Infinity) timer = setTimeout(resolve, remaining);
      });
      await abortable(news, signal).finally(() => clearTimeout(timer));
    }
  }

  /** What has been gathered so far. Call `until` first. */
  take(): ChangedIds {
    const { ids, position, isFull, reachesGoal } = this;
    this.settings.shared?.hold(-ids.size, -this.bytes);
    [this.ids, this.bytes, this.firstAt, this.isFull] = [new Set(), 0, undefined, false];
    this.onRoom?.();
    return { ids, position, isFull, reachesGoal };
  }

  async close(): Promise<void> {
    if (this.settings.shared && !this.closing.signal.aborted) this.settings.shared.feeds--;
    this.closing.abort();
    await this.pumping;
    this.take();
  }

  add(key: IdKey): void {
    const { ids, settings } = this;
    const { size } = ids;
    if (ids.add(key).size === size) return;
    this.bytes += key.length;
    settings.shared?.hold(1, key.length);
    this.isFull =
      ids.size >= settings.maxChanges ||
      this.bytes >= MAX_ID_BYTES ||
      settings.shared?.isTooMuch(ids.size, this.bytes) === true;
    this.hasNews ||= size === 0 || this.isFull;
    this.firstAt ??= performance.now();
  }

  hear(moment: Moment): void {
    // Hundreds of idle feeds hear of every page, and their users need not wake for it.
    if (this.hasNews || !this.moment) this.onNews?.();
    this.hasNews = false;
    if (!this.moment?.operationTime.greaterThan(moment.operationTime)) this.moment = moment;
  }

  private room(): Promise<void> {
    return abortable(new Promise<void>((resolve) => (this.onRoom = resolve)), this.closing.signal);
  }

  /** Takes the ids from the database's hub. Returns if the feed needs a stream of its own. */
  private async ride(): Promise<void> {
    // A database's stream leaves out the system's collections.
    if (this.source.collection.startsWith('system.')) return;
    const hub = this.settings.shared?.hubFor(this.source);
    while (hub) {
      const exit = await hub.carry(this, this.closing.signal);
      if (exit === 'alone') return;
      if (exit !== 'full') throw exit.error;
      if (this.isFull) await this.room();
    }
  }

  private async pump(): Promise<void> {
    const { source, settings } = this;
    const { signal } = this.closing;
    const retries = new Retries(source.collection, source.connection.logger, source.settings.maxRetries, signal);
    retries.noteProgress();
    const { shared } = settings;
    const batchSize = Math.min(shared ? EVENTS_PER_POLL : EVENTS_PER_PAGE, Math.max(settings.maxChanges, 128));
    let [vouchedFor, patienceMs] = [settings.goal, FIRST_PATIENCE_MS];
    for (;;) {
      let stream: EventStream | undefined;
      try {
        const request = { from: this.position, stages: KEYS_ONLY, batchSize, goal: vouchedFor, signal };
        stream = await EventStream.open(source, request);
        for (let polls = 0, movedAt = 0; ; polls++) {
          const { token } = this.position;
          const page = await this.nextPage(stream, polls);
          retries.noteProgress();
          const isBacklog = page.events.starts.length === batchSize;
          if (isBacklog && !shared) await stream.askAhead();
          await this.gather(page);
          if ((this.reachesGoal || shared) && !isBacklog) await pause(shared?.pauseMs ?? settings.pauseMs, signal);
          if (this.reachesGoal || !settings.isRouter) continue;
          if (polls === 0 || this.position.token !== token) movedAt = performance.now();
          const { clusterTime } = page.moment.clusterTime;
          if (performance.now() - movedAt < patienceMs || !clusterTime.greaterThan(vouchedFor)) continue;
          // The server whose last write is the one vouched for holds the stream back, until it is asked for a later time.
          [vouchedFor, patienceMs] = [clusterTime, 2 * patienceMs];
          break;
        }
      } catch (error) {
        const code = serverCodeOf(error);
        if (HISTORY_FAULTS.includes(code!)) throw new HistoryLost('its position has left the oplog', { cause: error });
        if (code !== CAPPED_POSITION_LOST) await retries.survive(error);
      } finally {
        await (shared ? shared.poll(async () => stream?.close()) : stream?.close());
      }
    }
  }

  private nextPage(stream: EventStream, polls: number): Promise<Page> {
    const { shared } = this.settings;
    if (!shared) return stream.next(this.reachesGoal ? IDLE_AWAIT_MS : Math.min(2 ** polls, 100));
    return shared.poll(async () => {
      this.closing.signal.throwIfAborted();
      return stream.next(1);
    });
  }

  private async gather({ events: { input, starts }, position, moment }: Page): Promise<void> {
    this.moment = moment;
    for (let i = 0; i < starts.length; i++) {
      if (this.isFull) {
        // The events of a transaction share one time, so only a token can mark a place among them.
        if (i > 0) this.position = positionAt(input, input.field(starts[i - 1], '_id')!);
        this.onNews?.();
        await this.room();
      }
      const key = input.field(starts[i], 'documentKey');
      const id = key && input.field(key.at, '_id');
      if (id) this.add(keyAt(input, id));
      else {
        const type = input.field(starts[i], 'operationType')!;
        throw new HistoryLost(`the collection was ${endingOf(input.text(type.at, type.end))}`);
      }
    }
    this.position = position;
    const { goal, isRouter } = this.settings;
    // An empty page alone proves nothing: the server may have been busy with other collections' entries.
    // And a router holds back the events of a time until every shard is past it.
    const endsAtGoal = !isRouter && starts.length === 0 && position.time.equals(goal);
    this.reachesGoal ||= endsAtGoal || position.time.greaterThan(goal);
    this.onNews?.();
  }
}

function endingOf(operation: string): string {
  if (operation === 'rename') return 'renamed or replaced';
  return operation.startsWith('drop') || operation === 'invalidate' ? 'dropped' : `changed by ${operation}`;
}
