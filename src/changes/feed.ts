import type { Timestamp } from 'mongodb';
import { serverCodeOf } from '../mongodb/driver-errors.js';
import { Retries } from '../mongodb/retries.js';
import type { Moment, Source } from '../mongodb/source.js';
import { abortable, pause } from '../support/abort.js';
import { MIB } from '../support/limits.js';
import { EventStream, type Page } from './events.js';
import { keyAt, type IdKey } from './ids.js';
import { positionAt, type Position } from './position.js';

/** The ids that changed between two positions. */
export interface Harvest {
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
}

/** The changes since the position are not all to be had. The message finishes "because …". */
export class HistoryLost extends Error {}

/** An event with a whole document can exceed 16 MiB, and costs the server a lookup. */
const KEYS_ONLY = [{ $project: { operationType: 1, documentKey: 1 } }];
const EVENTS_PER_PAGE = 8192;
const MOST_ID_BYTES = 64 * MIB;
const IDLE_AWAIT_MS = 1000;
/** A router's stream that stands short of its goal for so long is opened again. It doubles, so that a slow scan can end. */
const FIRST_PATIENCE_MS = 50;
/** ChangeStreamFatalError, as for a token that the oplog does not hold, and ChangeStreamHistoryLost. */
const HISTORY_FAULTS = [280, 286];
/** The oplog overran the open cursor. Opening it again tells whether the position is lost. */
const CAPPED_POSITION_LOST = 136;

/** Gathers the ids of the next window in the background, while the block deals with the last. It holds one window at most. */
export class ChangeFeed {
  /** When the first of the gathered ids came, by `performance.now()`. */
  firstAt: number | undefined;
  reachesGoal = false;
  /** A read at this moment sees every change that has been gathered. Known once the server has answered. */
  moment: Moment | undefined;
  private ids = new Set<IdKey>();
  private bytes = 0;
  private failure: { error: unknown } | undefined;
  private readonly closing = new AbortController();
  private readonly pumping: Promise<void>;
  /** Each side waits for the other: the pump for room, and its user for news. */
  private onRoom: (() => void) | undefined;
  private onNews: (() => void) | undefined;

  constructor(
    private readonly source: Source,
    private position: Position,
    private readonly settings: FeedSettings,
  ) {
    this.pumping = this.pump().catch((error) => {
      this.failure = { error };
      this.onNews?.();
    });
  }

  get isFull(): boolean {
    return this.ids.size >= this.settings.maxChanges || this.bytes >= MOST_ID_BYTES;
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
  take(): Harvest {
    const { ids, position, isFull, reachesGoal } = this;
    [this.ids, this.bytes, this.firstAt] = [new Set(), 0, undefined];
    this.onRoom?.();
    return { ids, position, isFull, reachesGoal };
  }

  async close(): Promise<void> {
    this.closing.abort();
    await this.pumping;
  }

  private async pump(): Promise<void> {
    const { source, settings } = this;
    const { signal } = this.closing;
    const retries = new Retries(source.collection, source.connection.logger, source.settings.maxRetries, signal);
    retries.noteProgress();
    const batchSize = Math.min(EVENTS_PER_PAGE, Math.max(settings.maxChanges, 128));
    let [vouchedFor, patienceMs] = [settings.goal, FIRST_PATIENCE_MS];
    for (;;) {
      let stream: EventStream | undefined;
      try {
        const request = { from: this.position, stages: KEYS_ONLY, batchSize, goal: vouchedFor, signal };
        stream = await EventStream.open(source, request);
        for (let polls = 0, movedAt = 0; ; polls++) {
          const { token } = this.position;
          const page = await stream.next(this.reachesGoal ? IDLE_AWAIT_MS : Math.min(2 ** polls, 100));
          retries.noteProgress();
          const isBacklog = page.events.starts.length === batchSize;
          if (isBacklog) await stream.askAhead();
          await this.gather(page);
          if (this.reachesGoal && !isBacklog) await pause(settings.pauseMs, signal);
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
        await stream?.close();
      }
    }
  }

  private async gather({ events: { input, starts }, position, moment }: Page): Promise<void> {
    this.moment = moment;
    for (let i = 0; i < starts.length; i++) {
      if (this.isFull) {
        // The events of a transaction share one time, so only a token can mark a place among them.
        if (i > 0) this.position = positionAt(input, input.field(starts[i - 1], '_id')!);
        this.onNews?.();
        await abortable(new Promise<void>((resolve) => (this.onRoom = resolve)), this.closing.signal);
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

  private add(key: IdKey): void {
    const { size } = this.ids;
    if (this.ids.add(key).size > size) this.bytes += key.length;
    this.firstAt ??= performance.now();
  }
}

function endingOf(operation: string): string {
  if (operation === 'rename') return 'renamed or replaced';
  return operation.startsWith('drop') || operation === 'invalidate' ? 'dropped' : `changed by ${operation}`;
}
