import { describe, expect, it } from 'vitest';
import { Supervisor } from '../../jobs/supervisor.js';
import { pause } from '../../src/support/abort.js';
import { Log } from '../../src/support/logger.js';
import { LIBRARY, worded } from '../../src/support/wording.js';
import { Scheduler } from '../../strategies/changes/scheduler.js';
import { FakeClock } from '../support/fake-clock.js';

/** A stream that takes `ms` is run once. One without is followed, and takes 100 ms to stop. */
const stream = (name: string, ms?: number) => ({ name, ms, destination: 'one' });

function supervised(settings: object = {}) {
  const clock = new FakeClock();
  const stopper = new AbortController();
  const log: string[] = [];
  const followers: number[] = [];
  const supervisor = new Supervisor<ReturnType<typeof stream>, string>({
    clock,
    signal: stopper.signal,
    laneOf: ({ ms }) => (ms === undefined ? 'followed' : 'once'),
    async work({ name, ms }, signal, handle) {
      log.push(`${clock.now()} start ${name}`);
      followers.push(handle.scheduler.reading.followers);
      await pause(ms ?? Infinity, signal, clock).catch(() => pause(100, undefined, clock));
      log.push(`${clock.now()} end ${name}`);
      return `${name} at ${clock.now()}`;
    },
    ...settings,
  });
  return { clock, log, followers, supervisor, stopAll: () => stopper.abort() };
}

describe('the supervisor', () => {
  it('follows streams side by side, runs the others in turn, and gives results in the order of adding', async () => {
    const { clock, log, supervisor, stopAll } = supervised();
    for (const each of [stream('a'), stream('x', 300), stream('b'), stream('y', 50)]) supervisor.add(each);
    const results = supervisor.finished();
    await clock.advance(1000);
    expect(log).toEqual(['0 start a', '0 start x', '0 start b', '300 end x', '300 start y', '350 end y']);
    stopAll();
    await clock.advance(100);
    expect(await results).toEqual(['a at 1100', 'x at 300', 'b at 1100', 'y at 350']);
    expect(clock.timerCount).toBe(0);
  });

  it('adds and stops one stream while the others go on', async () => {
    const { clock, log, followers, supervisor, stopAll } = supervised();
    supervisor.add(stream('a'));
    const results = supervisor.finished();
    await clock.advance(10);
    supervisor.add(stream('b'));
    await clock.advance(10);
    void supervisor.stop('a').then(() => log.push('stopped'));
    await clock.advance(500);
    supervisor.add(stream('c'));
    await clock.advance(0);
    expect(log).toEqual(['0 start a', '10 start b', '120 end a', 'stopped', '520 start c']);
    expect(followers).toEqual([1, 2, 2]);
    stopAll();
    await clock.advance(100);
    expect(await results).toEqual(['a at 120', 'b at 620', 'c at 620']);
  });

  it('restarts a stream only once it has ended, and keeps its latest result', async () => {
    const { clock, log, supervisor, stopAll } = supervised();
    supervisor.add(stream('a'));
    const results = supervisor.finished();
    await clock.advance(10);
    supervisor.restart('a');
    await clock.advance(200);
    expect(log).toEqual(['0 start a', '110 end a', '110 start a']);
    stopAll();
    await clock.advance(100);
    expect(await results).toEqual(['a at 310']);
  });

  it('retries a failed stream at growing intervals, for as long as another runs', async () => {
    const { clock, log, supervisor } = supervised({ shouldRetry: (result: string) => result.startsWith('x') });
    for (const each of [stream('a'), stream('x', 1)]) supervisor.add(each);
    const results = supervisor.finished();
    await clock.advance(1_200_000);
    const starts = log.filter((line) => line.endsWith('start x')).map((line) => parseInt(line));
    expect(starts.slice(1).map((at, n) => (at - starts[n] - 1) / 1000)).toEqual([
      1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300,
    ]);
    void supervisor.stop('a');
    await clock.advance(100);
    expect(await results).toEqual(['a at 1200100', `x at ${starts.at(-1)! + 1}`]);
    expect(clock.timerCount).toBe(0);
  });

  it('tells the first follower how many there are', async () => {
    const { clock, followers, supervisor } = supervised();
    for (const name of 'abc') supervisor.add(stream(name));
    await clock.advance(0);
    expect(followers).toEqual([3, 3, 3]);
  });

  it("stops all at a fault in the caller's code, and throws it when they have ended", async () => {
    const fault = new Error('no');
    const { clock, log, supervisor } = supervised({ onResult: () => Promise.reject(fault) });
    for (const each of [stream('a'), stream('x', 10), stream('y', 10)]) supervisor.add(each);
    const thrown = supervisor.finished().catch((error) => (log.push('thrown'), error));
    await clock.advance(1000);
    expect(await thrown).toBe(fault);
    expect(log).toEqual(['0 start a', '0 start x', '10 end x', '110 end a', 'thrown']);
  });
});

describe('the scheduler', () => {
  function scheduled() {
    const clock = new FakeClock();
    const scheduler = new Scheduler(clock);
    const warnings: string[] = [];
    const logger = new Log(({ message }) => void warnings.push(worded(message, LIBRARY)));
    const working: string[] = [];
    const ask = (mark: string, work: 'copy' | 'changes', handle = scheduler.join('one')) => {
      void handle.takeTurn(work, { mark, logger, warnAfterMs: 5000, signal: undefined }).then(() => working.push(mark));
      return handle;
    };
    return { clock, scheduler, warnings, logger, working, ask };
  }

  it('keeps turns from first copies and from followers that fail, for each destination', async () => {
    const { clock, scheduler, working, ask } = scheduled();
    const [first] = ['c1', 'c2', 'c3', 'c4'].map((mark) => ask(mark, 'copy'));
    const failing = scheduler.join('one');
    failing.enter('retrying');
    ask('failing', 'changes', failing);
    ask('live', 'changes');
    ask('elsewhere', 'copy', scheduler.join('two'));
    await clock.advance(0);
    expect(working).toEqual(['c1', 'c2', 'c3', 'live', 'elsewhere']);
    first.leave();
    await clock.advance(0);
    expect(working.slice(5)).toEqual(['c4']);
  });

  it('names once the windows that hold every turn for long', async () => {
    const { clock, warnings, ask } = scheduled();
    for (const mark of 'abcdefgh') ask(mark, 'changes');
    await clock.advance(4999);
    expect(warnings).toEqual([]);
    await clock.advance(60_000);
    expect(warnings).toEqual([expect.stringContaining('"a", "b", "c", "d", "e", "f" have not ended for 5 s')]);
  });

  it('delays no window of one follower, and spreads those of many', async () => {
    const { clock, scheduler } = scheduled();
    for (let window = 0; window < 30; window++) {
      await clock.advance(120);
      expect(scheduler.nextSlot(120)).toBeLessThanOrEqual(clock.now());
    }
    const slots = Array.from({ length: 35 }, () => scheduler.nextSlot(120) - clock.now());
    expect(slots.filter((slot) => slot <= 0)).toHaveLength(11);
    expect(slots.at(-1)).toBe(240);
  });

  it('sums up the warnings of many followers by their reason, and passes on all of one', async () => {
    const { clock, scheduler, warnings, logger } = scheduled();
    const warn = (count: number, reason: string) => {
      for (let n = 0; n < count; n++) scheduler.throttled(logger).warn(`${reason} ${n}.`, reason);
    };
    scheduler.join();
    warn(5, 'alone');
    expect(warnings.splice(0)).toHaveLength(5);
    scheduler.join();
    warn(6, 'away');
    warn(1, 'other');
    await clock.advance(10_000);
    expect(warnings).toEqual(['away 0.', 'away 1.', 'away 2.', 'other 0.', 'away 5. (And 2 more warnings like this.)']);
  });
});
