import { readDocument } from '../bson/values.js';
import { isForbidden } from '../mongodb/driver-errors.js';
import type { Source } from '../mongodb/source.js';
import { systemClock } from '../support/clock.js';
import { EventStream, type Page } from './events.js';
import { Goal } from './goal.js';
import { HistoryLost, replaced } from './history-lost.js';
import { earlier, positionAt, sideOf, startOf, tickBefore, type Position } from './position.js';
import { readPages, type PageHandler } from './read-loop.js';
import type { SourceInfo } from './source-info.js';

/** A mark's position, in a source that has just been inspected. */
export interface MarkPosition {
  readonly source: Source;
  readonly info: SourceInfo;
  readonly position: Position;
}

/** What lies after a mark. */
export type Backlog =
  | { readonly kind: 'none' }
  | { readonly kind: 'changes'; readonly oldestAt: Date }
  | { readonly kind: 'lost'; readonly loss: HistoryLost };

/** Marks further apart get streams of their own, so that the later ones' delivered changes need not be passed. */
const SHARED_SPAN_S = 300;
const EVENTS_PER_PAGE = 1000;
const AWAIT_MS = 20;
const ROW_EVENTS = ['insert', 'update', 'replace', 'delete'];
const NO_KEYS = { $project: { operationType: 1, 'ns.coll': 1, wallTime: 1 } };

/** What `NO_KEYS` leaves of an event. The one that ends a stream names no collection. */
type Event = { operationType: string; ns?: { coll?: string }; wallTime?: Date };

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
    private readonly signal: AbortSignal,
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
      const loss = error instanceof HistoryLost ? error : undefined;
      if (!loss && !isForbidden(error)) throw error;
      // The fault may be that of one mark alone, or the user may watch some collections but not their database.
      const half = Math.ceil(marks.length / 2);
      if (marks.length > 1) for (const part of [marks.slice(0, half), marks.slice(half)]) await this.#searchGroup(part);
      else if (loss) this.#found.set(marks[0], { kind: 'lost', loss });
      else this.#faults.set(marks[0], error);
    }
  }

  #scan(marks: readonly MarkPosition[]): Promise<void> {
    const { source, info } = marks.reduce((a, b) => (b.info.now.greaterThan(a.info.now) ? b : a));
    const goal = new Goal(info.now, info.isRouter, systemClock);
    const open = new Set(marks);
    // By time, since a token may be that of an event which this stream does not have.
    let from: Position = { time: tickBefore(marks.map(({ position }) => startOf(position)).reduce(earlier)) };
    const handler: PageHandler = {
      subject: source.collection,
      request: () => ({
        from,
        isOfDatabase: marks.length > 1,
        stages: [{ $match: { 'ns.coll': { $in: [...open].map((mark) => mark.source.collection) } } }, NO_KEYS],
        batchSize: EVENTS_PER_PAGE,
        goal: goal.requested,
      }),
      awaitMs: () => AWAIT_MS,
      handle: async (page, isBacklog) => {
        const asked = open.size;
        const then = goal.note(page);
        this.#note(page, open);
        from = page.position;
        if (open.size === 0 || goal.isReached) return 'stop';
        // A narrower stream leaves out the further changes of the collections that have their answer.
        return isBacklog && open.size < asked ? 'reopen' : then;
      },
      onHistoryLost: (loss) => {
        throw loss;
      },
    };
    return readPages(source, EventStream.open, handler, this.signal);
  }

  #note({ events: { input, starts } }: Page, open: Set<MarkPosition>): void {
    for (const start of starts) {
      const { operationType, ns, wallTime } = readDocument(input, start) as Event;
      const position = positionAt(input, input.field(start, '_id')!);
      const backlog: Backlog = ROW_EVENTS.includes(operationType)
        ? { kind: 'changes', oldestAt: wallTime ?? new Date(position.time.t * 1000) }
        : { kind: 'lost', loss: replaced('dropped or renamed') };
      for (const mark of open) {
        const isOwn = (ns?.coll ?? mark.source.collection) === mark.source.collection;
        if (isOwn && sideOf(position, mark.position) === 'after' && open.delete(mark)) this.#found.set(mark, backlog);
      }
    }
  }
}
