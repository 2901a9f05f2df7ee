import { pause } from '../support/abort.js';
import type { Clock } from '../support/clock.js';
import { EVENTS_PER_PAGE, IDLE_AWAIT_MS, type Page, type StreamRequest } from './events.js';
import { Goal } from './goal.js';
import { keyAt } from '../bson/ids.js';
import { readDocument } from '../bson/values.js';
import { HistoryLost, renamedTo, replaced } from './history-lost.js';
import { positionAt } from './position.js';
import type { PageHandler } from './read-loop.js';
import type { Subscriber } from './subscriber.js';

/** An event with a whole document can exceed 16 MiB, and costs the server a lookup. */
const KEYS_ONLY = [{ $project: { operationType: 1, documentKey: 1, to: 1 } }];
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

  onHistoryLost(loss: HistoryLost): never {
    throw loss;
  }

  onOpened(): void {
    this.subscriber.onOpened();
  }

  onFault(): void {
    this.subscriber.onFault();
  }

  private async deliver({ events: { input, starts }, position, moment }: Page): Promise<void> {
    const { subscriber } = this;
    const passEvent = (i: number): void => {
      subscriber.position = positionAt(input, input.field(starts[i], '_id')!);
      subscriber.lastEventAt = subscriber.position.time;
    };
    subscriber.isUnproven = false;
    for (let i = 0; i < starts.length; i++) {
      if (subscriber.isFull) {
        // The events of a transaction share one time, so only a token can mark a place among them.
        if (i > 0) passEvent(i - 1);
        subscriber.notify(moment);
        await subscriber.drained();
      }
      const key = input.field(starts[i], 'documentKey');
      const id = key && input.field(key.at, '_id');
      if (!id) throw lossAt(readDocument(input, starts[i]) as Ending, subscriber.source.collection);
      subscriber.firstEventAt ??= positionAt(input, input.field(starts[i], '_id')!).time;
      subscriber.add(keyAt(input, id));
    }
    if (starts.length > 0) passEvent(starts.length - 1);
    subscriber.position = position;
    subscriber.reachesGoal ||= this.goal.isReached;
    subscriber.notify(moment);
  }
}

/** An event that is of no document. */
type Ending = { operationType: string; to?: { coll: string } };

function lossAt({ operationType, to }: Ending, collection: string): HistoryLost {
  if (to) return to.coll === collection ? replaced() : renamedTo(to.coll);
  const isDrop = operationType.startsWith('drop') || operationType === 'invalidate';
  return isDrop
    ? new HistoryLost('the collection was dropped', { cause: 'dropped' })
    : replaced(`changed by ${operationType}`);
}
