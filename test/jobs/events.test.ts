import type { JobEvent } from 'tidemark';
import { expect, it, onTestFinished } from 'vitest';
import type { OpenJob } from '../../jobs/job.js';
import { range, withItems } from '../support/reading.js';
import { soon, streamOf } from './following.js';
import { jobFrom } from './job-files.js';

async function setUp(streams: object[], rows = 3) {
  const { db, items, uri } = await withItems(range(rows).map((_id) => ({ _id, n: _id })));
  const warnings: string[] = [];
  const logger = { warn: (message: string) => void warnings.push(message) };
  const { job } = await jobFrom({ connection: { uri }, store: { collection: 'marks' }, streams }, { logger });
  return { db, items: items as any, job: job as OpenJob, warnings };
}

const snapshotOf = (source: string) => ({
  name: `all_${source}`,
  reader: { source, dfSchema: '_id INT, n INT' },
  writer: { target: `all_${source}` },
});

it('gives the states, windows and warnings of a run as events', async () => {
  const { job, warnings } = await setUp([snapshotOf('items'), snapshotOf('absent')]);
  const events: JobEvent[] = [];
  await job.run({ onEvent: (event) => events.push(event) });
  const stream = 'all_items';
  expect(events.slice(0, 3)).toMatchObject([
    { time: expect.any(Date), level: 'info', type: 'state', stream, state: 'copying', previous: 'idle' },
    { level: 'debug', type: 'window', stream, rows: 3, deleted: 0, rescued: 0 },
    { type: 'state', stream, state: 'done', message: 'The stream "all_items" is done.' },
  ]);
  expect(warnings).toHaveLength(1);
  expect(events.filter(({ level }) => level === 'warn')).toMatchObject([{ type: 'warning', message: warnings[0] }]);

  const count = events.length;
  await job.run();
  expect(events).toHaveLength(count);
});

it('is harmed by no listener that throws, rejects or never returns', async () => {
  const { job, warnings } = await setUp([snapshotOf('items')]);
  const throwing = () => {
    throw new Error('broken');
  };
  for (const onEvent of [throwing, async () => throwing(), () => new Promise(() => {})])
    expect(await job.run({ onEvent })).toMatchObject({ ok: true, streams: [{ rows: 3 }] });
  expect(warnings).toEqual(range(2).map(() => expect.stringMatching(/^onEvent has thrown: broken/)));
});

it('shows a first copy, and a failure until the stream has got past it, without a value of its row', async () => {
  const repeated = { ...snapshotOf('absent'), every: '1h' };
  const { job, items } = await setUp([streamOf('items', { maxChanges: 100 }), repeated], 400);
  const events: JobEvent[] = [];
  const ratios = new Set<number | undefined>();
  const view = () => job.view().streams[0];
  const stopper = new AbortController();
  job.measure();
  const ended = job.follow({
    signal: stopper.signal,
    onEvent: (event) => events.push(event),
    async onProgress({ stream }) {
      if (stream !== 'items' || view().activity !== 'copying') return;
      await soon(() => view().copy?.total).toBe(400);
      ratios.add(view().copy!.ratio);
    },
  });
  onTestFinished(async () => void (stopper.abort(), await ended));
  await soon(view).toMatchObject({ activity: 'following', rows: 400, copy: null, lagMs: 0 });
  expect([...ratios]).toEqual([0.25, 0.5, 0.75, 1]);
  expect(view().rowsPerSecond).toBeGreaterThan(0);

  await items.insertOne({ _id: 987_654, n: 'private' });
  await soon(view).toMatchObject({ activity: 'failed', state: 'failed', ok: false, errors: { schemaMismatch: 2 } });
  expect(view().lagMs).toBeGreaterThan(900);
  expect(view().rowsPerSecond).toBe(0);
  expect(JSON.stringify(job.view())).not.toMatch(/private|987654/);
  await items.deleteMany({ _id: { $in: [0, 987_654] } });
  await soon(view).toMatchObject({ activity: 'following', ok: true, error: null, lagMs: 0 });
  expect(view().deleted).toBeGreaterThan(0);
  expect(job.view().streams[1]).toMatchObject({ activity: 'idle', isReady: true, lagMs: 0 });

  const own = events.filter(({ stream }) => stream === 'items');
  const states = own.flatMap((event) => (event.type === 'state' ? [event.state] : []));
  expect(states).toEqual(['copying', 'following', 'failed', 'following']);
  expect(own.filter(({ level }) => level === 'error')).toMatchObject([
    { type: 'failed', reason: 'schemaMismatch', message: expect.stringContaining('987654') },
  ]);
  expect(own.filter(({ type }) => type === 'recovered')).toHaveLength(1);
});

it('counts no row of a first copy that its target has refused', async () => {
  const { job, db } = await setUp([streamOf('items')]);
  await db.createCollection('copy_items', { validator: { n: { $lt: 0 } } });
  job.measure();
  const onProgress = () => soon(() => job.view().streams[0].copy?.total).toBe(3);
  await job.follow({ onProgress });
  expect(job.view().streams).toMatchObject([{ activity: 'failed', rows: 0, copy: { done: 0, ratio: 0 } }]);
});
