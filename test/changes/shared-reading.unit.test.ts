import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ChangeFeed } from '../../src/changes/feed.js';
import { valuesOf } from '../../src/bson/ids.js';
import { SharedReading } from '../../src/changes/shared-reading.js';
import { Log } from '../../src/support/logger.js';
import { FakeClock } from '../support/fake-clock.js';
import { FakeOplog } from './fake-oplog.js';

const range = (count: number) => Array.from({ length: count }, (_, n) => n);

function database() {
  const clock = new FakeClock();
  const oplog = new FakeOplog(clock);
  const reading = new SharedReading(clock, oplog.open);
  const warnings: string[] = [];
  const connection = { database: 'shop', logger: new Log(({ reason }) => void warnings.push(reason)) };
  const follow = (collection: string, { time = oplog.now, maxChanges = 1000 } = {}) => {
    reading.followers++;
    const settings = { maxChanges, goal: oplog.now, isRouter: false, pauseMs: 50 };
    return new ChangeFeed({ connection, collection, settings: {} } as any, { time }, settings, reading);
  };
  return { clock, oplog, reading, warnings, follow };
}

const idsOf = (feed: ChangeFeed) => valuesOf([...feed.take().ids]).map(Number);
const failureOf = (feed: ChangeFeed) => feed.until(() => 0, undefined).catch((error) => error.message);

describe('the reading of the change stream', () => {
  it('watches the collection of one follower, and the database once there are two', async () => {
    const { clock, oplog, reading, follow } = database();
    const a = follow('a');
    oplog.write('a', 1);
    await clock.advance(200);
    expect(oplog.watched).toEqual(['a']);
    expect(a.reachesGoal).toBe(true);

    const b = follow('b');
    oplog.write('a', 2);
    oplog.write('b', 3);
    await clock.advance(500);
    oplog.write('a', 4);
    await clock.advance(100);
    expect(oplog.watched).toEqual(['*']);
    expect([idsOf(a), idsOf(b)]).toEqual([[1, 2, 4], [3]]);

    await Promise.all([a.close(), b.close()]);
    await reading.close();
    expect([oplog.watched, clock.timerCount]).toEqual([[], 0]);
  });

  it('gives a follower that is far behind a cursor of its own, until it has caught up', async () => {
    const { clock, oplog, reading, follow } = database();
    const { now: old } = oplog;
    oplog.write('late', ...range(400));
    reading.followers++;
    const [live, late] = [follow('live'), follow('late', { time: old })];
    await clock.advance(21);
    expect(oplog.watched).toEqual(['*', '*']);
    oplog.write('live', 7);
    await clock.advance(500);
    expect(oplog.watched).toEqual(['*']);
    expect([idsOf(live), idsOf(late)]).toEqual([[7], range(400)]);
  });

  it('lets a full feed wait without holding up the others', async () => {
    const { clock, oplog, follow } = database();
    const [slow, quick] = [follow('slow', { maxChanges: 2 }), follow('quick')];
    await clock.advance(200);
    oplog.write('slow', 1, 2, 3);
    oplog.write('quick', 4);
    await clock.advance(200);
    expect([idsOf(quick), idsOf(slow)]).toEqual([[4], [1, 2]]);
    await clock.advance(200);
    expect(idsOf(slow)).toEqual([3]);
  });

  it('fails only the feed whose collection was dropped, or whose position is gone', async () => {
    const { clock, oplog, follow } = database();
    const lost = oplog.now;
    oplog.write('other', 1, 2, 3);
    oplog.lostUpTo = 3;
    const feeds = [follow('lost', { time: lost }), follow('dropped'), follow('live')];
    await clock.advance(300);
    oplog.write('dropped', undefined);
    oplog.write('live', 5);
    await clock.advance(300);
    expect(await Promise.all(feeds.map(failureOf))).toEqual([
      'its position has left the oplog',
      'the collection was dropped',
      undefined,
    ]);
    expect(idsOf(feeds[2])).toEqual([5]);
  });

  it('falls back to a stream for each collection, with one warning, if the database may not be watched', async () => {
    const { clock, oplog, warnings, follow } = database();
    oplog.refusesDatabase = true;
    const feeds = ['a', 'b', 'c'].map((name) => follow(name));
    oplog.write('b', 1);
    await clock.advance(500);
    expect(oplog.watched.toSorted()).toEqual(['a', 'b', 'c']);
    expect(feeds.map(idsOf)).toEqual([[], [1], []]);
    expect(warnings).toEqual(['streamNotShared']);
  });

  it('wakes a waiting user when the interval after the first change is over', async () => {
    const { clock, oplog, follow } = database();
    const feed = follow('a');
    let wokeAt;
    void feed
      .until(() => (feed.firstAt === undefined ? Infinity : feed.firstAt + 250 - clock.now()), undefined)
      .then(() => (wokeAt = clock.now()));
    await clock.advance(1000);
    oplog.write('a', 1);
    await clock.advance(1000);
    expect(wokeAt).toBe(feed.firstAt! + 250);
  });

  it('delivers each change once and in order, however feeds overflow and are taken', async () => {
    const step = fc.record({ feed: fc.nat(2), writes: fc.nat(6), takes: fc.boolean(), ms: fc.nat(90) });
    const property = fc.asyncProperty(fc.array(step, { maxLength: 25, size: 'max' }), async (steps) => {
      const { clock, oplog, follow } = database();
      const feeds = [2, 5, 1000].map((maxChanges, n) => follow(`c${n}`, { maxChanges }));
      const written = [0, 0, 0];
      const taken: number[][] = [[], [], []];
      for (const { feed, writes, takes, ms } of steps) {
        oplog.write(`c${feed}`, ...range(writes).map(() => written[feed]++));
        await clock.advance(ms);
        if (takes) taken[feed].push(...idsOf(feeds[feed]));
      }
      for (let found = 1; found > 0;) {
        await clock.advance(300);
        found = feeds.reduce((sum, feed, n) => sum - taken[n].length + taken[n].push(...idsOf(feed)), 0);
      }
      expect(taken).toEqual(written.map(range));
    });
    await fc.assert(property, { seed: Number(process.env.TIDEMARK_TEST_SEED ?? 1), numRuns: 40 });
  });
});
