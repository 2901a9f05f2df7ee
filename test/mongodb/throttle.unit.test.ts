import { expect, it } from 'vitest';
import { Pace, Throttle, type Turn } from '../../src/mongodb/throttle.js';
import { pause } from '../../src/support/abort.js';
import { FakeClock } from '../support/fake-clock.js';

const RATE = 1_000_000;

/** A throttle, and cursors on a server that answers in 3 ms. */
function throttled() {
  const clock = new FakeClock();
  const throttle = new Throttle(RATE, clock);
  const replies: { at: number; bytes: number; isUrgent: boolean }[] = [];
  const read = async (documentBytes: number, turn: Turn = {}, count = Infinity) => {
    const pace = new Pace(throttle, turn);
    const send = async (batchSize: number) => {
      await pause(3, undefined, clock);
      const documents = Math.min(batchSize, count);
      count -= documents;
      replies.push({ at: clock.now(), bytes: documents * documentBytes, isUrgent: !!turn.isUrgent });
      return documents * documentBytes;
    };
    while (count > 0) await pace.fetch(send, (bytes) => bytes);
  };
  /** The share of the rate that came in five seconds. */
  const shareFrom = (from: number, some = replies) =>
    some.reduce((sum, { at, bytes }) => sum + (at >= from && at < from + 5000 ? bytes : 0), 0) / (5 * RATE);
  return { clock, replies, read, shareFrom };
}

it.each([[[40]], [[100_000]], [[200, 200, 200, 200, 3000, 3000, 50_000, 9]]])(
  'keeps cursors with documents of %j bytes within a tenth of the rate, also after an idle time',
  async (sizes) => {
    const { clock, read, shareFrom } = throttled();
    void read(1, {}, 1);
    await clock.advance(60_000);
    for (const size of sizes) void read(size);
    await clock.advance(10_000);
    void read(500, { isUrgent: true });
    await clock.advance(10_000);
    const shares = Array.from({ length: 1500 }, (_, step) => shareFrom(60_000 + 10 * step));
    expect(Math.min(...shares)).toBeGreaterThan(0.9);
    expect(Math.max(...shares)).toBeLessThan(1.1);
  },
);

it('gives changes all of the rate, and a copy the rest', async () => {
  const { clock, replies, read, shareFrom } = throttled();
  for (const size of [100, 100, 100]) void read(size);
  await clock.advance(2000);
  void read(100, { isUrgent: true }, 55_000);
  await clock.advance(12_000);
  const copied = replies.filter(({ isUrgent }) => !isUrgent);
  expect(shareFrom(2200, copied)).toBe(0);
  expect(shareFrom(8000, copied)).toBeCloseTo(1, 1);
});

it('pays for an outsize document afterwards, and ends a wait at the signal', async () => {
  const { clock, replies, read } = throttled();
  const stop = new AbortController();
  const ended = read(8 * RATE, { signal: stop.signal }).catch((reason) => reason);
  await clock.advance(10_000);
  expect(replies.map(({ at }) => Math.round(at / 1000))).toEqual([0, 8]);
  stop.abort('stopped');
  expect(await ended).toBe('stopped');
  expect(clock.timerCount).toBe(0);
});
