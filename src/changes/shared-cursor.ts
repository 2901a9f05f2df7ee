import type { Timestamp } from 'mongodb';
import type { BsonInput } from '../bson/input.js';
import type { Source } from '../mongodb/source.js';
import { pause } from '../support/abort.js';
import type { Clock } from '../support/clock.js';
import { getOrAdd, type Fields } from '../support/objects.js';
import { isTransient } from '../support/transient.js';
import { EVENTS_PER_PAGE, IDLE_AWAIT_MS, type OpenStream, type Page, type StreamRequest } from './events.js';
import { keyAt } from '../bson/ids.js';
import { earlier, later, positionAt, sideOf, startOf, tickBefore, type Position } from './position.js';
import { readPages, type PageHandler } from './read-loop.js';
import type { Subscriber } from './subscriber.js';

/** Why a subscriber leaves. `alone` leaves anything unusual to a cursor of its own collection, which says what it means. */
export type Exit = 'full' | 'alone' | { readonly error: unknown };

export interface CursorOwner {
  readonly clock: Clock;
  readonly open: OpenStream;
  onExit(subscriber: Subscriber, exit: Exit): void;
  onRefusal(source: Source, error: unknown): void;
  /** After each page that has left no more waiting. */
  onCaughtUp(cursor: SharedCursor, time: Timestamp): void;
}

const MAX_NAMES_IN_OPLOG = 20;

/**
 * The server moves a filter on `ns` to the oplog, where it spares making events of other collections' writes. But that is
 * one comparison for each name, which for 500 costs many times as much as a lookup in a set, by a computed field.
 */
function stagesFor(collections: readonly string[]): Fields[] {
  const names = { name: { $ifNull: ['$ns.coll', '$$REMOVE'] }, newName: { $ifNull: ['$to.coll', '$$REMOVE'] } };
  const followed = { $in: collections };
  const ends = { operationType: { $in: ['dropDatabase', 'invalidate'] } };
  const inOplog = { $match: { $or: [{ 'ns.coll': followed }, { 'to.coll': followed }, ends] } };
  return [
    ...(collections.length <= MAX_NAMES_IN_OPLOG ? [inOplog] : []),
    { $project: { documentKey: 1, ...names } },
    { $match: { $or: [{ name: followed }, { newName: followed }, { name: { $exists: false } }] } },
  ];
}

function collectionIn(input: BsonInput, event: number, field: 'name' | 'newName'): string | undefined {
  const name = input.field(event, field);
  return name && input.text(name.at, name.end);
}

/** One change stream of a database, from the earliest position of its subscribers on. They may leave, and none can join. */
export class SharedCursor implements PageHandler {
  readonly subscribers: Set<Subscriber>;
  readonly subject: string;
  readonly ended: Promise<void>;
  hasAnswered = false;
  private readonly byCollection = new Map<string, Subscriber[]>();
  /** Those at whose position the stream was opened. */
  private earliest: Subscriber[] = [];
  /** Those who have had no event of this stream yet, since it may have begun before their position. */
  private ahead = new Set<Subscriber>();
  private pauseMs = 0;
  private readonly closing = new AbortController();

  constructor(
    subscribers: readonly Subscriber[],
    private readonly owner: CursorOwner,
  ) {
    this.subscribers = new Set(subscribers);
    for (const subscriber of subscribers)
      getOrAdd(this.byCollection, subscriber.source.collection, () => []).push(subscriber);
    const [{ source }] = subscribers;
    this.subject = source.connection.database;
    this.ended = readPages(source, owner.open, this, this.closing.signal).catch((error) => {
      const isOutage = isTransient(error);
      if (!isOutage && this.subscribers.size > 0) owner.onRefusal(source, error);
      for (const subscriber of this.subscribers) this.dismiss(subscriber, isOutage ? { error } : 'alone');
    });
  }

  /** The stream ends with its last subscriber. */
  remove(subscriber: Subscriber): void {
    if (this.subscribers.delete(subscriber) && this.subscribers.size === 0) this.closing.abort();
  }

  /** Ends the stream, and gives the subscribers that it had. */
  removeAll(): Subscriber[] {
    const subscribers = [...this.subscribers];
    for (const subscriber of subscribers) this.remove(subscriber);
    return subscribers;
  }

  request(): Omit<StreamRequest, 'signal'> {
    const all = [...this.subscribers];
    const start = all.map(({ position }) => startOf(position)).reduce(earlier);
    this.earliest = all.filter(({ position }) => startOf(position).equals(start));
    this.ahead = new Set(all);
    this.pauseMs = all.reduce((least, { settings }) => Math.min(least, settings.pauseMs), Infinity);
    // A token saves reading a large transaction from its start again.
    const resumes = this.earliest.length === 1 && !this.earliest[0].isUnproven;
    return {
      from: resumes ? this.earliest[0].position : { time: tickBefore(start) },
      isOfDatabase: true,
      stages: stagesFor([...this.byCollection.keys()]),
      batchSize: EVENTS_PER_PAGE,
      goal: all.map(({ settings }) => settings.goal).reduce(later),
    };
  }

  awaitMs(): number {
    return IDLE_AWAIT_MS;
  }

  async handle(page: Page, isBacklog: boolean): Promise<'next' | 'reopen'> {
    this.hasAnswered = true;
    if (!this.deliver(page)) return 'reopen';
    if (isBacklog) return 'next';
    this.owner.onCaughtUp(this, page.position.time);
    await pause(this.pauseMs, this.closing.signal, this.owner.clock);
    return 'next';
  }

  /** The later positions may still be in the oplog. */
  onHistoryLost(): void {
    for (const subscriber of this.earliest) if (this.subscribers.has(subscriber)) this.dismiss(subscriber, 'alone');
  }

  onOpened(): void {
    for (const subscriber of this.subscribers) subscriber.onOpened();
  }

  onFault(): void {
    for (const subscriber of this.subscribers) subscriber.onFault();
  }

  private dismiss(subscriber: Subscriber, exit: Exit): void {
    this.remove(subscriber);
    this.owner.onExit(subscriber, exit);
  }

  /** Hands each subscriber its ids, and moves it on. False if the database was dropped, which ends the stream. */
  private deliver({ events: { input, starts }, position, moment }: Page): boolean {
    const positionOf = (event: number): Required<Position> => positionAt(input, input.field(event, '_id')!);
    const subscribersOf = (name: string | undefined): readonly Subscriber[] => this.byCollection.get(name!) ?? [];
    const lastEvents = new Map<Subscriber, number>();
    const exits = new Map<Subscriber, Exit>();
    let goesOn = true;
    for (const event of starts) {
      const key = input.field(event, 'documentKey');
      const id = key && input.field(key.at, '_id');
      const name = collectionIn(input, event, 'name');
      goesOn &&= name !== undefined;
      const concerned = id
        ? subscribersOf(name)
        : goesOn
          ? [name, collectionIn(input, event, 'newName')].flatMap(subscribersOf)
          : this.subscribers;
      for (const subscriber of concerned) {
        if (!this.subscribers.has(subscriber) || exits.has(subscriber)) continue;
        if (this.ahead.has(subscriber)) {
          const side = sideOf(positionOf(event), subscriber.position);
          if (side === 'at') subscriber.isUnproven = false;
          // The stream is opened again for those that stay, and must not meet this event a second time.
          if (side !== 'after' && (goesOn || startOf(subscriber.position).greaterThan(positionOf(event).time)))
            continue;
          this.ahead.delete(subscriber);
        }
        if (!id || subscriber.isUnproven) exits.set(subscriber, 'alone');
        else if (subscriber.isFull) exits.set(subscriber, 'full');
        else {
          subscriber.firstEventAt ??= positionOf(event).time;
          subscriber.add(keyAt(input, id));
          lastEvents.set(subscriber, event);
        }
      }
    }
    // More events of the page's own time may follow, as those of one transaction do.
    const passed = { time: tickBefore(position.time) };
    for (const subscriber of this.subscribers) {
      if (lastEvents.has(subscriber)) {
        subscriber.position = positionOf(lastEvents.get(subscriber)!);
        subscriber.lastEventAt = subscriber.position.time;
      }
      if (goesOn && !exits.has(subscriber) && position.time.greaterThan(subscriber.position.time)) {
        if (subscriber.isUnproven) exits.set(subscriber, 'alone');
        else subscriber.position = passed;
      }
      subscriber.notify(moment);
    }
    for (const [subscriber, exit] of exits) this.dismiss(subscriber, exit);
    return goesOn;
  }
}
