import { pause } from '../support/abort.js';
import type { Clock } from '../support/clock.js';
import { EVENTS_PER_PAGE, IDLE_AWAIT_MS, type Page, type StreamRequest } from './events.js';
import { Goal } from './goal.js';
import { keyAt } from '../bson/ids.js';
import { positionAt } from './position.js';
import type { PageHandler } from './read-loop.js';
import { HistoryLost, type Subscriber } from './subscriber.js';

/** An event with a whole document can exceed 16 MiB, and costs the server a lookup. */
const KEYS_ONLY = [{ $project: { operationType: 1, documentKey: 1 } }];
/** A full feed keeps the rest of its page, and so may hundreds. */
const EVENTS_PER_POLL = 512;
const PAUSE_MS_PER_FEED = 5;
const MAX_PAUSE_MS = 1000;

/** The change stream of one collection, for one subscriber. */
export class CollectionCursor implements PageHandler {
  readonly subject: string;
  /** Whether it began among other feeds. One that began alone stops when others come. */
  readonly polls: boolean;
  private readonly goal: Goal;
  private pages = 0;

  constructor(
    private readonly subscriber: Subscriber,
    private readonly reading: { readonly clock: Clock; readonly feeds: number; readonly isShared: boolean },
    private readonly signal: AbortSignal,
  ) {
    this.subject = subscriber.source.collection;
    this.polls = reading.isShared;
    this.goal = new Goal(subscriber.settings.goal, subscriber.settings.isRouter, reading.clock);
  }

  request(): Omit<StreamRequest, 'signal'> {
    const { position, settings } = this.subscriber;
    const batchSize = Math.min(this.polls ? EVENTS_PER_POLL : EVENTS_PER_PAGE, Math.max(settings.maxChanges, 128));
    this.pages = 0;
    return { from: position, stages: KEYS_ONLY, batchSize, goal: this.goal.requested };
  }

  awaitMs(): number {
    return this.subscriber.reachesGoal ? IDLE_AWAIT_MS : Math.min(2 ** this.pages++, 100);
  }

  async handle(page: Page, isBacklog: boolean): Promise<'next' | 'reopen' | 'stop'> {
    const { subscriber, reading, polls } = this;
    const then = this.goal.note(page);
    await this.deliver(page);
    const pauseMs = polls ? Math.min(reading.feeds * PAUSE_MS_PER_FEED, MAX_PAUSE_MS) : subscriber.settings.pauseMs;
    if (!isBacklog && (polls || subscriber.reachesGoal)) await pause(pauseMs, this.signal, reading.clock);
    return !polls && reading.isShared ? 'stop' : then;
  }

  onHistoryLost(cause: unknown): never {
    throw new HistoryLost('its position has left the oplog', { cause });
  }

  private async deliver({ events: { input, starts }, position, moment }: Page): Promise<void> {
    const { subscriber } = this;
    subscriber.isUnproven = false;
    for (let i = 0; i < starts.length; i++) {
      if (subscriber.isFull) {
        // The events of a transaction share one time, so only a token can mark a place among them.
        if (i > 0) subscriber.position = positionAt(input, input.field(starts[i - 1], '_id')!);
        subscriber.notify(moment);
        await subscriber.drained();
      }
      const key = input.field(starts[i], 'documentKey');
      const id = key && input.field(key.at, '_id');
      if (id) subscriber.add(keyAt(input, id));
      else {
        const type = input.field(starts[i], 'operationType')!;
        throw new HistoryLost(`the collection was ${endingOf(input.text(type.at, type.end))}`);
      }
    }
    subscriber.position = position;
    subscriber.reachesGoal ||= this.goal.isReached;
    subscriber.notify(moment);
  }
}

function endingOf(operation: string): string {
  if (operation === 'rename') return 'renamed or replaced';
  return operation.startsWith('drop') || operation === 'invalidate' ? 'dropped' : `changed by ${operation}`;
}
