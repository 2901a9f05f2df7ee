import fc from 'fast-check';
import { ObjectId } from 'mongodb';
import {
  DBReader,
  IncrementalBatchStrategy,
  IncrementalStrategy,
  MemoryHWMStore,
  SnapshotBatchStrategy,
  SnapshotStrategy,
  t,
} from 'tidemark';
import { expect, it } from 'vitest';
import { SEED } from '../support/arbitraries.js';
import { freshDatabase } from '../support/database.js';

/** Places are seconds from `zero`, which lies 30 seconds back, so that a history stays inside the default grace. */
const kinds = {
  date: {
    value: (zero: number, place: number) => new Date((zero + place) * 1000),
    distance: (seconds: number) => ({ seconds }),
    grace: undefined,
  },
  objectId: {
    value: (zero: number, place: number) => ObjectId.createFromTime(zero + place),
    distance: (seconds: number) => ({ seconds }),
    grace: undefined,
  },
  number: {
    value: (_: number, place: number) => (place % 2 ? place : BigInt(place)),
    distance: (size: number) => size,
    grace: 5,
  },
};

const write = fc.record({
  id: fc.nat(7),
  // 0 ties with the highest place so far, and less is a late commit.
  jump: fc.oneof(
    { arbitrary: fc.integer({ min: -5, max: 3 }), weight: 9 },
    { arbitrary: fc.constant('future' as const), weight: 1 },
  ),
});

const run = fc.record({
  strategy: fc.constantFrom('incremental', 'incremental', 'byDistance', 'byRows', 'snapshot', 'snapshotBatch'),
  size: fc.integer({ min: 1, max: 4 }),
  trouble: fc.option(fc.constantFrom('throw', 'break', 'offset', 'commitDuringRead'), { freq: 2 }),
  troubleAt: fc.nat(1),
  during: write,
});

const history = fc.record({
  isCalm: fc.boolean(),
  events: fc.array(fc.oneof({ arbitrary: write, weight: 2 }, { arbitrary: run, weight: 1 }), {
    minLength: 8,
    maxLength: 24,
  }),
});

it.each(Object.entries(kinds))(
  'delivers the last version of every row on a %s mark, and none twice without cause',
  async (name, kind) => {
    const { db, mongo } = await freshDatabase();
    const items = db.collection<any>('items');
    await items.createIndex({ v: 1 });
    const settings = {
      connection: mongo,
      source: 'items',
      dfSchema: t.struct({ _id: t.integer(), version: t.integer(), v: t.any() }),
      options: { batchSize: 2 },
    };
    const reader = new DBReader({ ...settings, hwm: { name: 'mark', expression: 'v', grace: kind.grace } });

    await fc.assert(
      fc.asyncProperty(history, async ({ isCalm, events }) => {
        await items.deleteMany({});
        const store = new MemoryHWMStore();
        const zero = Math.floor(Date.now() / 1000) - 30;
        const latest = new Map<number, number>();
        const placesOf = new Map<number, Set<number>>();
        const delivered: number[] = [];
        let [highest, versions] = [0, 0];

        // A mark cannot see an update that leaves its field alone.
        const apply = async ({ id, jump }: { id: number; jump: number | 'future' }) => {
          const isFuture = jump === 'future' && name !== 'number';
          const place = isFuture ? 100_000 + versions : Math.max(0, highest + (jump === 'future' ? 0 : jump));
          const places = placesOf.get(id) ?? new Set();
          if (places.has(place)) return;
          placesOf.set(id, places.add(place));
          if (!isFuture) highest = Math.max(highest, place);
          latest.set(id, ++versions);
          await items.replaceOne({ _id: id }, { v: kind.value(zero, place), version: versions }, { upsert: true });
        };

        for (const event of [
          ...events,
          { strategy: 'incremental', size: 1, trouble: null, troubleAt: 0, during: undefined },
        ]) {
          if ('id' in event) {
            await apply(event);
            continue;
          }
          if (event.strategy.startsWith('snapshot')) {
            const rows =
              event.strategy === 'snapshot'
                ? await new SnapshotStrategy().run(async () => (await new DBReader(settings).run()).toArray())
                : (
                    await new SnapshotBatchStrategy({ step: kind.distance(event.size) }).run(async () =>
                      (await reader.run()).toArray(),
                    )
                  ).flat();
            expect(rows.map(({ version }) => version).sort()).toEqual([...latest.values()].sort());
            continue;
          }
          const trouble = isCalm ? null : event.trouble;
          const options = { store, offset: trouble === 'offset' ? kind.distance(event.size) : undefined };
          const step = event.strategy === 'byRows' ? { rows: event.size } : kind.distance(event.size);
          const block = async ({ index } = { index: event.troubleAt }) => {
            const frame = await reader.run();
            const now = index === event.troubleAt ? trouble : null;
            if (now === 'commitDuringRead') await apply(event.during!);
            for await (const { version } of frame.rows()) {
              if (now === 'break') return;
              // What a failing block has read never reaches its target.
              if (now !== 'throw') delivered.push(version);
            }
            if (now === 'throw') throw 'planned';
          };
          const running =
            event.strategy === 'incremental'
              ? new IncrementalStrategy(options).run(() => block())
              : new IncrementalBatchStrategy({ ...options, step }).run(block);
          await running.catch((error) => expect(error).toBe('planned'));
        }

        expect(delivered).toEqual(expect.arrayContaining([...latest.values()]));
        if (isCalm) expect(delivered).toEqual([...new Set(delivered)]);
      }),
      { seed: SEED, numRuns: Number(process.env.PROPERTY_RUNS ?? 40) },
    );
  },
);
