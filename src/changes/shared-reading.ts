import type { Connection } from '../mongodb/connection.js';
import type { Source } from '../mongodb/source.js';
import { systemClock, type Clock } from '../support/clock.js';
import { MIB } from '../support/limits.js';
import { getOrAdd } from '../support/objects.js';
import { Semaphore } from '../support/semaphore.js';
import { CollectionCursor } from './collection-cursor.js';
import { EventStream, type OpenStream } from './events.js';
import { Multiplexer } from './multiplexer.js';
import { OplogGauge } from './oplog-gauge.js';
import { readPages } from './read-loop.js';
import type { Subscriber } from './subscriber.js';

/** Above this, a feed that has more than its share counts as full. So all hold twice as much at most. */
const MAX_HELD_BYTES = 32 * MIB;
/** What a `Set` and a string cost for each id. */
const BYTES_PER_ENTRY = 64;
const POLLS_AT_ONCE = 4;

/** A database's stream leaves out the system's collections. */
export function canShare({ collection }: Source): boolean {
  return !collection.startsWith('system.');
}

/** The same for the sources of a connection that one cursor can serve. */
export function sharingKey({ settings: { readPreference, comment, maxRetries } }: Source): string {
  return JSON.stringify([readPreference, comment, maxRetries]);
}

/** Chooses the cursor that fills each feed, and limits the ids and the requests of all feeds together. */
export class SharedReading {
  /** How many followers read through this. */
  followers = 0;
  feeds = 0;
  /** Gives a new feed the changes that have been read for it already. */
  headStart: ((feed: Subscriber, signal: AbortSignal) => Promise<void>) | undefined;
  private heldBytes = 0;
  private readonly multiplexers = new Map<Connection, Map<string, Multiplexer>>();
  private readonly gauges = new Map<Connection, OplogGauge>();
  private readonly polls = new Semaphore(POLLS_AT_ONCE, 0);

  constructor(
    readonly clock: Clock = systemClock,
    private readonly open: OpenStream = EventStream.open,
  ) {}

  get isShared(): boolean {
    return this.followers > 1;
  }

  /** Fills a feed until the signal or a fault, from the database's change stream wherever that can be shared. */
  async fill(feed: Subscriber, signal: AbortSignal): Promise<never> {
    let mayShare = canShare(feed.source);
    this.feeds++;
    try {
      if (this.headStart) await this.headStart(feed, signal);
      for (;;) {
        if (!mayShare || !this.isShared) {
          const cursor = new CollectionCursor(feed, this, signal);
          await readPages(feed.source, cursor.polls ? this.openPolled : this.open, cursor, signal);
          continue;
        }
        const exit = await this.multiplexerFor(feed.source).subscribe(feed, signal);
        if (exit === 'alone') mayShare = false;
        else if (exit === 'full') await feed.drained();
        else throw exit.error;
      }
    } finally {
      this.feeds--;
    }
  }

  /** Notes ids that a feed has gathered, or with negative numbers, handed on. */
  hold(ids: number, bytes: number): void {
    this.heldBytes += ids * BYTES_PER_ENTRY + bytes;
  }

  exceedsShare(ids: number, bytes: number): boolean {
    return (
      this.heldBytes > MAX_HELD_BYTES && this.isShared && ids * BYTES_PER_ENTRY + bytes > MAX_HELD_BYTES / this.feeds
    );
  }

  gaugeFor({ connection }: Source): OplogGauge {
    return getOrAdd(this.gauges, connection, () => new OplogGauge(this.clock));
  }

  async close(): Promise<void> {
    await Promise.all([...this.multiplexers.values()].flatMap((some) => [...some.values()].map((one) => one.close())));
  }

  private multiplexerFor(source: Source): Multiplexer {
    const known = getOrAdd(this.multiplexers, source.connection, () => new Map());
    return getOrAdd(known, sharingKey(source), () => new Multiplexer(this.clock, this.open));
  }

  /** A request that waits on the server takes a connection. So among many feeds none waits, and a few go at a time. */
  private readonly openPolled: OpenStream = async (source, request) => {
    const stream = await this.open(source, request);
    return {
      next: () =>
        this.polls.run(true, async () => {
          request.signal.throwIfAborted();
          return stream.next(1);
        }),
      prefetch: async () => {},
      close: () => this.polls.run(true, () => stream.close()),
    };
  };
}
