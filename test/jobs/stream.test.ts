import { ChangeStreamStrategy, DBReader, DBWriter, MemoryHWMStore, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { planStream } from '../../jobs/plan-stream.js';
import { SharedTargets } from '../../jobs/shared-target.js';
import { Stream, type Transform } from '../../jobs/stream.js';
import { verifyStream } from '../../jobs/verify-stream.js';
import { Scheduler } from '../../strategies/changes/scheduler.js';
import { freshDatabase } from '../support/database.js';
import { soon } from './following.js';

const dfSchema = t.struct({ _id: t.integer(), n: t.integer(), _deletedAt: t.string() });

async function items(transform?: Transform) {
  const { db, mongo } = await freshDatabase();
  const store = new MemoryHWMStore();
  const stream = new Stream({
    name: 'items',
    mark: 'items',
    store,
    strategy: new ChangeStreamStrategy({ store, maxChanges: 2, intervalMs: 10 }),
    transform,
    destination: mongo,
    reader: (options) =>
      new DBReader({ connection: mongo, source: 'items', dfSchema, hwm: { name: 'items' }, options }),
    writer: () => new DBWriter({ connection: mongo, target: 'copy', options: { onDelete: transform && 'mark' } }),
  });
  const states: string[] = [];
  const run = (signal?: AbortSignal) =>
    stream.run(new Scheduler().join(), {
      signal,
      follows: signal !== undefined,
      reportsProgress: false,
      onEvent: (event) => event.type === 'state' && states.push(event.state),
    });
  const fill = () =>
    db.collection<any>('items').insertMany([0, 1, 2, 3, 4].map((n) => ({ _id: n, n, _deletedAt: '' })));
  return { db, stream, states, run, fill };
}

describe('a stream', () => {
  it('tells each state that it goes through', async () => {
    const { db, stream, states, run, fill } = await items();
    const stopper = new AbortController();
    const following = run(stopper.signal);
    await soon(() => stream.state).toBe('waitingForSource');
    await fill();
    await soon(() => db.collection('copy').countDocuments()).toBe(5);
    await soon(() => stream.state).toBe('following');
    stopper.abort();
    await following;
    expect(states.splice(0).filter((state) => state !== 'copying')).toEqual([
      'starting',
      'waitingForSource',
      'following',
      'stopped',
    ]);

    await db.collection('copy').drop();
    await stream.store.reset('items');
    await run();
    expect(states.splice(0)).toEqual(['starting', 'copying', 'following', 'done']);

    await db.collection('items').drop();
    await expect(run()).rejects.toMatchObject({ reason: 'historyLost', facts: { mark: 'items' } });
    expect(states).toEqual(['starting', 'failed']);
  });

  it('gives a dry run, a run and verify the same transformed rows', async () => {
    // The writer refuses a schema with `_deletedAt`, so each step fails unless it has the transform.
    const { db, stream, run, fill } = await items({
      schemaOf: () => t.struct({ _id: t.integer(), n: t.integer() }),
      apply: (frame: any) => frame.select('_id', 'n'),
    });
    await fill();
    expect(await planStream(stream, new AbortController().signal)).toMatchObject({ changes: { next: 'beginCopy' } });
    await run();
    expect(await db.collection<any>('copy').findOne({ _id: 3 })).toEqual({ _id: 3, n: 3 });
    expect(await verifyStream(stream, new SharedTargets([stream]), {})).toMatchObject({ state: 'equal', rows: 5 });
  });
});
