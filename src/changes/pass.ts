import type { Timestamp } from 'mongodb';
import type { BsonInput } from '../bson/input.js';
import { serverCodeOf } from '../mongodb/driver-errors.js';
import { Retries } from '../mongodb/retries.js';
import type { Moment, Source } from '../mongodb/source.js';
import { pause } from '../support/abort.js';
import type { Fields } from '../support/objects.js';
import { isTransient } from '../support/transient.js';
import {
  CAPPED_POSITION_LOST,
  EVENTS_PER_PAGE,
  EventStream,
  HISTORY_FAULTS,
  IDLE_AWAIT_MS,
  type Page,
} from './events.js';
import { keyAt, type IdKey } from './ids.js';
import { earlier, later, positionAt, sideOf, startOf, tickBefore, type Position } from './position.js';

/** A feed, as the pass that it rides on sees it. */
export interface Rider {
  readonly source: Source;
  readonly settings: { readonly goal: Timestamp; readonly isRouter: boolean; readonly pauseMs: number };
  readonly isFull: boolean;
  /** Only ever a time, or the token of an event of its own: a stream of its collection could resume at no other. */
  position: Position;
  /** Set while its stored position is an event that the oplog has yet to show. */
  isUnproven: boolean;
  add(key: IdKey): void;
  /** Called after each page, with a moment at which a read sees all of it. */
  hear(moment: Moment): void;
}

/** `alone` leaves anything unusual to a stream of the rider's own collection, which says what it means. */
export type Exit = 'full' | 'alone' | { readonly error: unknown };

export interface PassEvents {
  onExit(rider: Rider, exit: Exit): void;
  onRefusal(source: Source, error: unknown): void;
  /** After each page that has left no more waiting. */
  onLevel(pass: Pass, time: Timestamp): void;
}

/**
 * The filter is on a computed field, so that it stays one lookup in a set. Given `ns`, the server would move it to the
 * oplog as one comparison for each name, which for 500 costs many times as much.
 */
function stagesFor(collections: readonly string[]): Fields[] {
  const names = { name: { $ifNull: ['$ns.coll', '$$REMOVE'] }, newName: { $ifNull: ['$to.coll', '$$REMOVE'] } };
  const followed = { $in: collections };
  return [
    { $project: { documentKey: 1, ...names } },
    { $match: { $or: [{ name: followed }, { newName: followed }, { name: { $exists: false } }] } },
  ];
}

function collectionIn(input: BsonInput, event: number, field: 'name' | 'newName'): string | undefined {
  const name = input.field(event, field);
  return name && input.text(name.at, name.end);
}

/** One change stream of a database, from the earliest position of its riders on. They may leave, and none can join. */
export class Pass {
  readonly riders: Set<Rider>;
  readonly ended: Promise<void>;
  hasAnswered = false;
  private readonly byCollection = new Map<string, Rider[]>();
  /** Those who have had no event of this stream yet, since it may have begun before their position. */
  private ahead = new Set<Rider>();
  private readonly closing = new AbortController();

  constructor(
    riders: readonly Rider[],
    private readonly events: PassEvents,
  ) {
    this.riders = new Set(riders);
    for (const rider of riders) {
      const { collection } = rider.source;
      this.byCollection.set(collection, [...(this.byCollection.get(collection) ?? []), rider]);
    }
    this.ended = this.read(riders[0]).catch((error) => {
      const isAway = isTransient(error);
      if (!isAway && this.riders.size > 0) events.onRefusal(riders[0].source, error);
      for (const rider of this.riders) this.dismiss(rider, isAway ? { error } : 'alone');
    });
  }

  /** The stream ends with its last rider. */
  remove(rider: Rider): void {
    if (this.riders.delete(rider) && this.riders.size === 0) this.closing.abort();
  }

  /** Ends the stream, and gives the riders that it had. */
  disband(): Rider[] {
    const riders = [...this.riders];
    for (const rider of riders) this.remove(rider);
    return riders;
  }

  private dismiss(rider: Rider, exit: Exit): void {
    this.remove(rider);
    this.events.onExit(rider, exit);
  }

  private async read({ source }: Rider): Promise<void> {
    const { signal } = this.closing;
    const { database, logger } = source.connection;
    const retries = new Retries(database, logger, source.settings.maxRetries, signal);
    retries.noteProgress();
    while (!signal.aborted) {
      const riders = [...this.riders];
      const start = riders.map(({ position }) => startOf(position)).reduce(earlier);
      const earliest = riders.filter(({ position }) => startOf(position).equals(start));
      const pauseMs = riders.reduce((least, { settings }) => Math.min(least, settings.pauseMs), Infinity);
      // A token saves reading a large transaction from its start again.
      const resumes = earliest.length === 1 && !earliest[0].isUnproven;
      let stream: EventStream | undefined;
      this.ahead = new Set(riders);
      try {
        stream = await EventStream.open(source, {
          from: resumes ? earliest[0].position : { time: tickBefore(start) },
          isOfDatabase: true,
          stages: stagesFor([...this.byCollection.keys()]),
          batchSize: EVENTS_PER_PAGE,
          goal: riders.map(({ settings }) => settings.goal).reduce(later),
          signal,
        });
        for (;;) {
          const page = await stream.next(IDLE_AWAIT_MS);
          retries.noteProgress();
          this.hasAnswered = true;
          const isBacklog = page.events.starts.length === EVENTS_PER_PAGE;
          if (isBacklog) await stream.askAhead();
          if (!this.sortOut(page)) break;
          if (!isBacklog) this.events.onLevel(this, page.position.time);
          if (!isBacklog) await pause(pauseMs, signal);
        }
      } catch (error) {
        const code = serverCodeOf(error);
        if (HISTORY_FAULTS.includes(code!)) {
          // The later positions may still be in the oplog.
          for (const rider of earliest) if (this.riders.has(rider)) this.dismiss(rider, 'alone');
        } else if (code !== CAPPED_POSITION_LOST) await retries.survive(error);
      } finally {
        await stream?.close();
      }
    }
  }

  /** Hands each rider its ids, and moves it on. False if the database was dropped, which ends the stream. */
  private sortOut({ events: { input, starts }, position, moment }: Page): boolean {
    const placeOf = (event: number): Required<Position> => positionAt(input, input.field(event, '_id')!);
    const ridersOf = (name: string | undefined): readonly Rider[] => this.byCollection.get(name!) ?? [];
    const lastEvents = new Map<Rider, number>();
    const exits = new Map<Rider, Exit>();
    let goesOn = true;
    for (const event of starts) {
      const key = input.field(event, 'documentKey');
      const id = key && input.field(key.at, '_id');
      const name = collectionIn(input, event, 'name');
      goesOn &&= name !== undefined;
      const concerned = id
        ? ridersOf(name)
        : goesOn
          ? [name, collectionIn(input, event, 'newName')].flatMap(ridersOf)
          : this.riders;
      for (const rider of concerned) {
        if (!this.riders.has(rider) || exits.has(rider)) continue;
        if (this.ahead.has(rider)) {
          const side = sideOf(placeOf(event), rider.position);
          if (side === 'at') rider.isUnproven = false;
          // The stream is opened again for those that stay, and must not meet this event a second time.
          if (side !== 'after' && (goesOn || startOf(rider.position).greaterThan(placeOf(event).time))) continue;
          this.ahead.delete(rider);
        }
        if (!id || rider.isUnproven) exits.set(rider, 'alone');
        else if (rider.isFull) exits.set(rider, 'full');
        else {
          rider.add(keyAt(input, id));
          lastEvents.set(rider, event);
        }
      }
    }
    // More events of the page's own time may follow, as those of one transaction do.
    const passed = { time: tickBefore(position.time) };
    for (const rider of this.riders) {
      if (lastEvents.has(rider)) rider.position = placeOf(lastEvents.get(rider)!);
      if (goesOn && !exits.has(rider) && position.time.greaterThan(rider.position.time)) {
        if (rider.isUnproven) exits.set(rider, 'alone');
        else rider.position = passed;
      }
      rider.hear(moment);
    }
    for (const [rider, exit] of exits) this.dismiss(rider, exit);
    return goesOn;
  }
}
