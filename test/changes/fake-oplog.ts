import { BSON, MongoServerError, Timestamp } from 'mongodb';
import type { OpenStream, StreamRequest } from '../../src/changes/events.js';
import { positionAt } from '../../src/changes/position.js';
import { parseReply } from '../../src/mongodb/replies.js';
import { pause } from '../../src/support/abort.js';
import { ConfigError } from '../../src/support/errors.js';
import type { FakeClock } from '../support/fake-clock.js';

const hex = (part: number) => part.toString(16).padStart(8, '0').toUpperCase();

/** A token as the server spells it: the time, the format's version, and whether it is an event's. */
const tokenAt = (t: number, isEvent: boolean) => ({
  _data: `82${hex(t)}${hex(1)}2B04${isEvent ? '2C0100296E' : '29296E1404'}`,
});

/** One database's oplog, with a second for each entry, and change streams on it. An entry without an id is a drop. */
export class FakeOplog {
  /** What each open stream watches: a collection, or `*`. */
  readonly watched: string[] = [];
  /** The seconds up to this one have been overwritten. */
  lostUpTo = 0;
  refusesDatabase = false;
  private readonly entries: { collection: string; id?: number }[] = [{ collection: 'other', id: 0 }];

  constructor(private readonly clock: FakeClock) {}

  get now() {
    return new Timestamp({ t: this.entries.length, i: 1 });
  }

  write(collection: string, ...ids: (number | undefined)[]) {
    for (const id of ids) this.entries.push({ collection, id });
  }

  readonly open: OpenStream = async ({ collection }, request) => {
    const subject = request.isOfDatabase ? '*' : collection;
    const { t, i } = request.from.time;
    let passed = i === 0 ? t - 1 : t;
    this.watched.push(subject);
    return {
      next: async () => {
        await pause(5, request.signal, this.clock);
        if (subject === '*' && this.refusesDatabase) throw refusal(13);
        if (passed < this.lostUpTo) throw refusal(286);
        const page = this.pageAfter(passed, subject, request);
        passed = page.position.time.t;
        return page;
      },
      prefetch: async () => {},
      close: async () => void this.watched.splice(this.watched.indexOf(subject), 1),
    };
  };

  private pageAfter(passed: number, subject: string, { batchSize }: StreamRequest) {
    const nextBatch = this.entries
      .map(({ collection: name, id }, index) => ({ name, id, t: index + 1 }))
      .filter(({ name, t }) => t > passed && (subject === '*' || name === subject))
      .slice(0, batchSize)
      .map(({ name, id, t }) => ({
        _id: tokenAt(t, true),
        name,
        ...(id === undefined ? { operationType: 'drop' } : { documentKey: { _id: id } }),
      }));
    const token = nextBatch.length === batchSize ? nextBatch.at(-1)!._id : tokenAt(this.entries.length, false);
    const events = parseReply(BSON.serialize({ cursor: { nextBatch }, token }));
    const position = positionAt(events.input, events.input.field(0, 'token')!);
    return { events, position, moment: { operationTime: this.now, clusterTime: { clusterTime: this.now } } };
  }
}

function refusal(code: number) {
  return new ConfigError('refused', { cause: new MongoServerError({ message: 'refused', code }) });
}
