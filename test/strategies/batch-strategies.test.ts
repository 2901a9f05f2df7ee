import { DateTime, Duration } from 'luxon';
import { Decimal128, ObjectId } from 'mongodb';
import { ConfigError, IncrementalBatchStrategy, SnapshotBatchStrategy, StrategyError, t } from 'tidemark';
import { describe, expect, it, vi } from 'vitest';
import { idsOf, incrementalJob, secondsAgo, valued } from '../support/jobs.js';
import { range, rowsOf } from '../support/reading.js';

const text = (value: unknown) => (value instanceof Date ? value.toISOString().slice(0, 16) : String(value));

/** Each window as "(lower, upper] ids". */
function windowsOf(strategy: SnapshotBatchStrategy | IncrementalBatchStrategy, reader: any): Promise<string[]> {
  return strategy.run(async () => {
    const frame = await reader.run();
    const { lower, upper } = frame.window;
    return `${lower?.inclusive ? '[' : '('}${text(lower?.value)}, ${text(upper?.value)}] ${idsOf(await frame.toArray())}`;
  });
}

async function snapshotWindows(type: any, values: unknown[], options: any): Promise<string[]> {
  const { reader } = await incrementalJob(type, valued(...values));
  return windowsOf(new SnapshotBatchStrategy(options), reader);
}

const dates = (...texts: string[]) => texts.map((time) => new Date(`${time}Z`));

describe('steps', () => {
  it('count from the lowest value, jump over empty windows, and end at the highest', async () => {
    expect(await snapshotWindows(t.long(), [1n, 11n, 12n, 10n ** 18n + 5n], { step: 10 })).toEqual([
      '[1, 11] 0,1',
      '(11, 21] 2',
      '(1000000000000000001, 1000000000000000005] 3',
    ]);
  });

  it('include start and stop', async () => {
    expect(await snapshotWindows(t.integer(), [4, 5, 16, 22, 23], { step: 10, start: 5, stop: 22 })).toEqual([
      '[5, 15] 1',
      '(15, 22] 2,3',
    ]);
  });

  it('are exact for fractions and decimals', async () => {
    expect(await snapshotWindows(t.double(), [0, 0.3, 0.35], { step: 0.1 })).toEqual([
      '[0, 0.1] 0',
      '(0.2, 0.3] 1',
      '(0.3, 0.35] 2',
    ]);
    const decimals = ['1000000000000000000000.05', '1000000000000000000000.16'].map((digits) =>
      Decimal128.fromString(digits),
    );
    expect((await snapshotWindows(t.decimal(), decimals, { step: 0.1 }))[0]).toBe(
      '[1000000000000000000000.05, 1000000000000000000000.15] 0',
    );
  });

  it('may be finer than the type can hold', async () => {
    const windows = await snapshotWindows(t.any(), [1, 1e300, Decimal128.fromString('1E+6000')], { step: 0.1 });
    expect(windows.map((window) => window.split('] ')[1])).toEqual(['0', '1', '2']);
  });

  it('by rows never split a value', async () => {
    expect(await snapshotWindows(t.integer(), [1, 2, 2, 2, 3, 4, 5], { step: { rows: 2 } })).toEqual([
      '[1, 2] 0,1,2,3',
      '(2, 4] 4,5',
      '(4, 5] 6',
    ]);
  });

  it.each(['UTC', 'America/Los_Angeles', 'Pacific/Kiritimati'])(
    'follow the calendar of their zone on a host in %s',
    async (hostZone) => {
      vi.stubEnv('TZ', hostZone);
      const days = dates('2024-03-30T12:00', '2024-03-31T21:59', '2024-03-31T22:01', '2024-04-01T23:00');
      expect(
        await snapshotWindows(t.timestamp(), days, { step: 'P1D', start: '2024-03-30', zone: 'Europe/Berlin' }),
      ).toEqual([
        '[2024-03-29T23:00, 2024-03-30T23:00] 0',
        '(2024-03-30T23:00, 2024-03-31T22:00] 1',
        '(2024-03-31T22:00, 2024-04-01T22:00] 2',
        '(2024-04-01T22:00, 2024-04-01T23:00] 3',
      ]);
      const months = dates('2024-01-31T00:00', '2024-03-15T00:00', '2024-04-15T00:00', '2024-06-01T00:00');
      expect(await snapshotWindows(t.timestamp(), months, { step: Duration.fromObject({ months: 1 }) })).toEqual([
        '[2024-01-31T00:00, 2024-02-29T00:00] 0',
        '(2024-02-29T00:00, 2024-03-31T00:00] 1',
        '(2024-03-31T00:00, 2024-04-30T00:00] 2',
        '(2024-05-31T00:00, 2024-06-01T00:00] 3',
      ]);
    },
  );

  it('go by the time in an ObjectId', async () => {
    const ids = [10, 86_399, 86_400, 90_000, 90_001].map(
      (seconds) => new ObjectId(seconds.toString(16).padStart(8, '0').padEnd(24, '7')),
    );
    const windows = await snapshotWindows(t.objectId(), ids, {
      step: { days: 1 },
      start: DateTime.fromMillis(0),
      stop: new Date(90_000_000),
    });
    expect(windows.map((window) => window.split('] ')[1])).toEqual(['0,1', '2,3']);
  });

  it('give one empty frame where there is no data', async () => {
    expect(await snapshotWindows(t.timestamp(), [], { step: 'P1D' })).toEqual(['(undefined, undefined] ']);
  });

  it.each([
    [{ step: 0 }, 'a step above zero'],
    [{ step: -1n }, 'a step above zero'],
    [{ step: 'PT0S' }, 'a step above zero'],
    [{ step: { days: -1 } }, 'a step above zero'],
    [{ step: { dais: 1 } }, 'a step above zero'],
    [{ step: { rows: 0 } }, 'a step above zero'],
    [{}, 'step is missing'],
    [{ step: 1, zone: 'local' }, 'the name of a time zone'],
    [{ step: 1, start: 5, stop: 4 }, 'start 5 lies above stop 4'],
    [{ step: 'P1D', start: '2024-02-01', stop: new Date('2024-01-01') }, 'lies above stop'],
    [{ step: 1000 }, 'Give a duration'],
    [{ step: 'P1D', start: '01/02/2024' }, 'a Date or ISO text'],
  ])('refuse %o', async (options, message) => {
    const running = snapshotWindows(t.timestamp(), [new Date()], options);
    await expect(running).rejects.toThrow(ConfigError);
    await expect(running).rejects.toThrow(message);
  });
});

describe('IncrementalBatchStrategy', () => {
  it('saves after each window, so that a failed run resumes', async () => {
    const { reader, store, mark } = await incrementalJob(t.integer(), valued(0, 10, 20, 30));
    const strategy = new IncrementalBatchStrategy({ store, step: 10 });
    await expect(
      strategy.run(async ({ index }) => (index === 2 ? Promise.reject(new Error('mine')) : rowsOf(reader))),
    ).rejects.toThrow('mine');
    expect(await mark()).toBe(20);
    expect([await windowsOf(strategy, reader), await windowsOf(strategy, reader)]).toEqual([
      ['(20, 30] 3'],
      ['(30, 30] '],
    ]);
  });

  it('keeps its steps on start once a mark is stored, and delivers late rows first', async () => {
    const { reader, store, add } = await incrementalJob(t.integer(), valued(3));
    const strategy = new IncrementalBatchStrategy({ store, step: 10, start: 0 });
    await windowsOf(strategy, reader);
    for (const [_id, v] of [3, 8, 12].entries()) await add(_id + 1, v);
    expect(await windowsOf(strategy, reader)).toEqual(['(3, 10] 1,2', '(10, 12] 3']);
  });

  it('applies an offset once, and never moves back for it or for stop', async () => {
    const { reader, store, run, add, mark } = await incrementalJob(t.integer(), valued(75, 85, 100));
    await run();
    await add(3, 105);
    expect(await windowsOf(new IncrementalBatchStrategy({ store, step: 10, stop: 50 }), reader)).toEqual([
      '(100, 100] ',
    ]);
    expect(await windowsOf(new IncrementalBatchStrategy({ store, step: 10, offset: 20 }), reader)).toEqual([
      '(80, 90] 1',
      '(90, 100] 2',
      '(100, 105] 3',
    ]);
    expect([await mark(), await run()]).toEqual([105, []]);
  });

  it('leaves the mark for the later windows too, once one was not read', async () => {
    const { reader, store, mark, warnings } = await incrementalJob(t.integer(), valued(0, 15, 25));
    const results = await new IncrementalBatchStrategy({ store, step: 10 }).run(async ({ index }) =>
      index === 1 ? reader.run() : rowsOf(reader),
    );
    expect([results.length, await mark(), warnings.length]).toEqual([3, 10, 1]);
  });

  it('ends the run at a block that runs no reader', async () => {
    const { reader, store, mark, warnings } = await incrementalJob(t.integer(), valued(...range(10)));
    const results = await new IncrementalBatchStrategy({ store, step: 1 }).run(
      async ({ index }) => index < 2 && (await rowsOf(reader)).length,
    );
    expect([results, await mark()]).toEqual([[2, 1, false], 2]);
    expect(warnings).toEqual([expect.stringContaining('ends with documents left')]);
  });

  it('delivers a time in the future once, and lets it hide nothing', async () => {
    const { reader, store, add } = await incrementalJob(
      t.timestamp(),
      valued(secondsAgo(9000), new Date('9999-01-01')),
    );
    const run = async () =>
      (await new IncrementalBatchStrategy({ store, step: { hours: 1 } }).run(() => rowsOf(reader))).map(idsOf);
    expect(await run()).toEqual([[0], [1]]);
    await add(2, secondsAgo(8000));
    expect([await run(), await run()]).toEqual([[[2]], [[]]]);
  });

  it('refuses a second mark, or a reader that changes', async () => {
    const { makeReader, store } = await incrementalJob(t.integer(), valued(0, 5));
    const read = (name: string, where = {}) =>
      rowsOf(makeReader({ v: t.integer() }, { where, hwm: { name, expression: 'v' } }));
    const strategy = new IncrementalBatchStrategy({ store, step: 1 });
    await expect(strategy.run(() => read('a').then(() => read('b')))).rejects.toThrow(StrategyError);
    await expect(strategy.run(({ index }) => read('c', { v: { $gte: index } }))).rejects.toThrow(
      'changed from one window to the next',
    );
    expect(await strategy.run(() => read('d'))).toEqual([[{ v: 0 }], [{ v: 5 }]]);
  });
});
