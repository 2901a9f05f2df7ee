import { BSON, type ChangeStreamOptions, type Document, type Timestamp } from 'mongodb';
import { isForbidden, serverCodeOf } from '../mongodb/driver-errors.js';
import type { Source } from '../mongodb/source.js';
import { abortable } from '../support/abort.js';
import { HISTORY_FAULTS } from './events.js';
import { tickAfter, type Position } from './position.js';
import type { SourceInfo } from './source-info.js';

/** A mark's position, in a source that has just been inspected. */
export interface MarkPosition {
  readonly source: Source;
  readonly info: SourceInfo;
  readonly position: Position;
}

/** What lies after a mark. A `reason` finishes "because …". */
export type Backlog =
  | { readonly kind: 'none' }
  | { readonly kind: 'changes'; readonly oldestAt: Date }
  | { readonly kind: 'lost'; readonly reason: string };

/** Marks further apart get streams of their own, so that the later ones' delivered changes need not be passed. */
const SHARED_SPAN_S = 300;
const EVENTS_PER_PAGE = 1000;
const AWAIT_MS = 20;
const FIRST_STALL_MS = 50;
const ROW_EVENTS = ['insert', 'update', 'replace', 'delete'];
const NO_KEYS = { $project: { operationType: 1, 'ns.coll': 1, clusterTime: 1, wallTime: 1 } };

function tokenOf({ token }: Position): Document | undefined {
  return token === undefined ? undefined : BSON.deserialize(Buffer.from(token, 'base64'));
}

/** The text of tokens sorts as their events do, and starts with their time. */
function timeText({ t, i }: Timestamp): string {
  return `82${[t, i].map((part) => part.toString(16).padStart(8, '0')).join('')}`.toUpperCase();
}

function isAfter(event: Document, position: Position): boolean {
  if (!event.clusterTime.equals(position.time)) return event.clusterTime.greaterThan(position.time);
  return position.token !== undefined && event._id._data > tokenOf(position)!._data;
}

function backlogFrom({ operationType, wallTime, clusterTime }: Document): Backlog {
  if (!ROW_EVENTS.includes(operationType)) return { kind: 'lost', reason: 'the collection was dropped or renamed' };
  return { kind: 'changes', oldestAt: wallTime ?? new Date(clusterTime.t * 1000) };
}

/** Sorts the marks of one database into groups that can share a reading of the oplog. */
export function groupsByTime<Own extends MarkPosition>(marks: readonly Own[]): Own[][] {
  const groups: Own[][] = [];
  for (const mark of marks.toSorted((a, b) => a.position.time.compare(b.position.time))) {
    const group = groups.at(-1);
    if (group && mark.position.time.t - group[0].position.time.t <= SHARED_SPAN_S) group.push(mark);
    else groups.push([mark]);
  }
  return groups;
}

/** Finds the oldest change after each mark of a group of `groupsByTime`. It fetches neither documents nor ids. */
export class BacklogSearch {
  readonly #found = new Map<MarkPosition, Backlog>();
  readonly #faults = new Map<MarkPosition, unknown>();
  #search: Promise<void> | undefined;

  constructor(
    private readonly group: readonly MarkPosition[],
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** Throws the fault of a mark that could not be searched. The others are searched all the same. */
  async of(mark: MarkPosition): Promise<Backlog> {
    await (this.#search ??= this.#searchGroup(this.group));
    if (this.#faults.has(mark)) throw this.#faults.get(mark);
    return this.#found.get(mark) ?? { kind: 'none' };
  }

  async #searchGroup(marks: readonly MarkPosition[]): Promise<void> {
    try {
      await this.#scan(marks);
    } catch (error) {
      const isLost = HISTORY_FAULTS.includes(serverCodeOf(error)!);
      if (!isLost && !isForbidden(error)) throw error;
      // The fault may be that of one mark alone, or the user may watch some collections but not their database.
      const half = Math.ceil(marks.length / 2);
      if (marks.length > 1) for (const part of [marks.slice(0, half), marks.slice(half)]) await this.#searchGroup(part);
      else if (isLost) this.#found.set(marks[0], { kind: 'lost', reason: 'its position has left the oplog' });
      else this.#faults.set(marks[0], error);
    }
  }

  async #scan(marks: readonly MarkPosition[]): Promise<void> {
    const [{ source, position, info }] = marks;
    const latest = marks.reduce((a, b) => (b.info.now.greaterThan(a.info.now) ? b : a));
    const [goal, isAlone] = [timeText(latest.info.now), marks.length === 1];
    // By time, since a token may be that of an event which this stream does not have.
    const isWithinTime = marks.some((each) => each.position.token && each.position.time.equals(position.time));
    let start: ChangeStreamOptions = { startAtOperationTime: isWithinTime ? position.time : tickAfter(position.time) };
    const open = new Set(marks);

    await source.connection.use(
      `look for changes of ${isAlone ? source.collection : 'the database'}`,
      ({ client, db }) =>
        client.withSession({ causalConsistency: true }, async (session) => {
          session.advanceClusterTime(latest.source.seen!.clusterTime);
          for (let stallMs = FIRST_STALL_MS; ; stallMs *= 2) {
            // This makes idle shards report their time now, and not at their next periodic write.
            session.advanceOperationTime(session.clusterTime!.clusterTime);
            const stages = [
              { $match: { 'ns.coll': { $in: [...open].map((each) => each.source.collection) } } },
              NO_KEYS,
            ];
            const stream = (isAlone ? db.collection(source.collection) : db).watch<Document, Document>(stages, {
              ...start,
              session,
              readConcern: { level: 'majority' },
              readPreference: source.settings.readPreference ?? db.readPreference,
              batchSize: EVENTS_PER_PAGE,
              maxAwaitTimeMS: AWAIT_MS,
            });
            try {
              const [openedAt, asked] = [performance.now(), open.size];
              for (let events = 0; ;) {
                const event = await abortable(stream.tryNext(), this.signal);
                if (event) this.#note(event, open);
                const reached = ((stream.resumeToken as Document | undefined)?._data ?? '').slice(0, goal.length);
                // A router holds back the events of a time until every shard is past it.
                if (open.size === 0 || reached > goal || (reached === goal && !event && !info.isRouter)) return;
                // A narrower stream leaves out the further changes of the collections that have their answer.
                if (event && ++events >= EVENTS_PER_PAGE && open.size < asked) break;
                if (!event && info.isRouter && performance.now() - openedAt > stallMs) break;
              }
              if (stream.resumeToken) start = { resumeAfter: stream.resumeToken };
            } finally {
              await stream.close();
            }
          }
        }),
    );
  }

  #note(event: Document, open: Set<MarkPosition>): void {
    for (const mark of open) {
      // The event that ends a stream names no collection.
      const isOwn = (event.ns?.coll ?? mark.source.collection) === mark.source.collection;
      if (!isOwn || !isAfter(event, mark.position)) continue;
      this.#found.set(mark, backlogFrom(event));
      open.delete(mark);
    }
  }
}
