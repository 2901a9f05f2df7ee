import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import type { JobEvent } from 'tidemark';
import { expect, it, onTestFinished } from 'vitest';
import type { OpenJob } from '../../jobs/job.js';
import { freshPostgres } from '../support/postgres.js';
import { proxied } from '../support/proxy.js';
import { withItems } from '../support/reading.js';
import { following, soon, streamOf } from './following.js';
import { jobFrom } from './job-files.js';

const logger = { warn: () => {} };

it('has the lag of status while idle, behind a lock, and while the source or the target is away', async () => {
  const { db, uri } = await withItems([]);
  const names = ['idle', 'locked', 'notarget', 'nosource'];
  const write = (_id: number, some = names) =>
    Promise.all(some.map((name) => db.collection<any>(name).insertOne({ _id })));
  await write(0);
  const { uri: postgres } = await freshPostgres();
  const [source, target] = await Promise.all([proxied(uri), proxied(postgres)]);
  const contents = (sourceUri: string, targetUri: string) => {
    const streams = names.map((name) =>
      streamOf(name, {}, { connection: { uri: name === 'notarget' ? targetUri : postgres } }),
    );
    Object.assign(streams[3].reader, { connection: { uri: sourceUri } });
    return { connection: { uri }, store: { connection: { uri: postgres }, table: 'marks' }, streams };
  };
  const job = (await jobFrom(contents(source.uri, target.uri), { logger })).job as OpenJob;
  const { job: direct } = await jobFrom(contents(uri, postgres), { logger });
  job.measure();
  const follower = following(job);
  const level = { activity: 'following', state: 'current', lagMs: 0, ok: true, copy: null };
  await soon(() => job.view().streams).toMatchObject(names.map(() => ({ ...level, rows: 1 })));

  const locker = new pg.Client(postgres);
  onTestFinished(() => locker.end());
  await locker.connect();
  await locker.query('begin; lock table copy_locked');
  for (const { proxy } of [source, target]) {
    proxy.refuses = true;
    proxy.cutAll();
  }
  await write(1, names.slice(1));
  // Above the tolerance, so that a lag which stays at 0 cannot pass.
  await sleep(2500);
  // Only the oldest change counts.
  await write(2, names.slice(1));
  const before = job.view().streams;
  const { streams: told } = await direct.status();
  const after = job.view().streams;
  expect([told[0].lagMs, after[0].lagMs]).toEqual([0, 0]);
  for (const i of [1, 2, 3]) {
    expect(before[i].lagMs, names[i]).toBeGreaterThan(
      Math.max(2000, told[i].lagMs! - 2000 - (after[i].lagMs! - before[i].lagMs!)),
    );
    expect(before[i].lagMs, names[i]).toBeLessThan(told[i].lagMs! + 2000);
    expect(after[i].state).toBe('behind');
  }
  expect(after[2]).toMatchObject({
    activity: 'retrying',
    ok: false,
    isReady: false,
    error: { reason: expect.any(String) },
  });
  expect(after[0]).toMatchObject({
    oplogLeftMs: expect.any(Number),
    runner: { alive: true, name: told[0].runner!.name },
  });

  await locker.query('commit');
  source.proxy.refuses = target.proxy.refuses = false;
  await soon(() => job.view().streams).toMatchObject([1, 3, 3, 3].map((rows) => ({ ...level, rows })));
  await follower.stop();
  expect(job.view().streams.map(({ activity }) => activity)).toEqual(names.map(() => 'stopped'));
});

it('has no lag while it stands by or waits for its source, and knows of the last verify in both processes', async () => {
  const { db, uri } = await withItems([]);
  const streams = [{ ...streamOf('late', { leaseMs: 2000 }), verify: { every: '1s' } }];
  const contents = { connection: { uri }, store: { collection: 'marks' }, streams };
  const open = async () => (await jobFrom(contents, { logger })).job as OpenJob;
  const [first, second] = [await open(), await open()];
  const events: JobEvent[] = [];
  const stopper = new AbortController();
  const ended = first.follow({ signal: stopper.signal, onEvent: (event) => events.push(event) });
  onTestFinished(async () => void (stopper.abort(), await ended));
  await soon(() => first.view().streams).toMatchObject([{ state: 'noSource', lagMs: 0, isReady: true, copy: null }]);

  await db.collection<any>('late').insertOne({ _id: 0 });
  await soon(() => events.find(({ type }) => type === 'verified')).toMatchObject({ stream: 'late', wrong: 0 });
  const verified = { at: expect.any(Date), wrong: 0 };
  expect(first.view().streams).toMatchObject([{ verified }]);

  second.measure();
  const standby = following(second);
  await soon(() => second.view().streams).toMatchObject([
    { activity: 'standby', lagMs: null, isReady: true, verified },
  ]);
  stopper.abort();
  await soon(() => second.view().streams).toMatchObject([{ activity: 'following', lagMs: 0 }]);
  await standby.stop();
});
