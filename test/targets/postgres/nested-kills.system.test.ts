import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import type { Collection, Document } from 'mongodb';
import { expect, it, onTestFinished, vi } from 'vitest';
import { drawn } from '../../changes/traffic.js';
import type { Follower } from '../../processes/follow-stock.js';
import { freshDatabase } from '../../support/database.js';
import { freshPostgres } from '../../support/postgres.js';
import { startProgram } from '../../support/processes.js';
import { range } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';

const SEED = Number(process.env.TRAFFIC_SEED ?? 1);
const KILLS = 6;
/** A later write would mend what a follower has missed, so most carts are written once at most. */
const CARTS = 300;
const HOT_CARTS = 8;

/** An array may be missing, null, empty or filled. */
const arrayOf = <Item>(item: fc.Arbitrary<Item>) =>
  fc.oneof({ weight: 3, arbitrary: fc.array(item, { maxLength: 4 }) }, fc.constantFrom(null, undefined));
const contents = arrayOf(arrayOf(fc.string()));
type Contents = typeof contents extends fc.Arbitrary<infer Value> ? Value : never;

function cartOf(_id: number, version: number, items: Contents): Document {
  const level = <Item>(name: string, array: Item[] | null | undefined, make: (item: Item) => Document) => ({
    version,
    size: array?.length ?? 0,
    ...(array !== undefined && { [name]: array && array.map(make) }),
  });
  return {
    _id,
    ...(version % 3 > 0 && { owner: { city: `city ${version}` } }),
    ...level('items', items, (parts) => level('parts', parts, (name) => ({ version, name }))),
  };
}

/** Repeats `step` until the result is called, which fails if a step has. */
function repeat(step: () => Promise<unknown>): () => Promise<void> {
  let isStopped = false;
  const ended = (async () => {
    while (!isStopped) await step().then(() => sleep(15));
  })();
  ended.catch(() => {});
  const stop = () => ((isStopped = true), ended);
  onTestFinished(stop);
  return stop;
}

async function startTraffic(carts: Collection<any>) {
  const first = drawn(contents, SEED);
  await carts.insertMany(range(CARTS).map((_id) => cartOf(_id, 0, first.next().value)));
  const kind = fc.constantFrom('replace', 'replace', 'empty', 'unset', 'pop', 'delete');
  const writes = drawn(fc.record({ kind, _id: fc.oneof(fc.nat(HOT_CARTS), fc.nat(CARTS)), items: contents }), SEED);
  let version = 0;
  return repeat(() => {
    const { kind, _id, items } = writes.next().value;
    return {
      replace: () => carts.replaceOne({ _id }, cartOf(_id, ++version, items), { upsert: true }),
      empty: () => carts.updateOne({ _id }, { $set: { items: [], size: 0 } }),
      unset: () => carts.updateOne({ _id }, { $set: { size: 0 }, $unset: { items: 1 } }),
      pop: () => carts.updateOne({ _id, size: { $gt: 0 } }, { $pop: { items: -1 }, $inc: { size: -1 } }),
      delete: () => carts.deleteOne({ _id }),
    }[kind]();
  });
}

const JOINED = `select _id, version, size, owner__city as city, array(
    select json_build_object('version', version, 'size', size, 'parts', array(
      select json_build_object('version', version, 'name', name) from carts__items__parts p
      where (p._parent_id, p._index) = (i._parent_id, i._index) order by _index_2))
    from carts__items i where _parent_id = c._id order by _index) as items
  from carts c order by _id`;

/** The ids of the carts that lack children, or have some that are orphaned or of another version. */
const TORN = `select coalesce(_id, _parent_id) as id from carts c
  full join (select _parent_id, version, count(*) from carts__items group by 1, 2) i on (_id, c.version) = (_parent_id, i.version)
  where size is distinct from coalesce(count, 0)
  union all
  select _parent_id from carts__items
  full join (select _parent_id, _index, version, count(*) from carts__items__parts group by 1, 2, 3) p using (_parent_id, _index, version)
  where size is distinct from coalesce(count, 0)`;

it('keeps each document whole in its tables, though the follower is killed at random', async () => {
  const [{ db, uri }, { sql, uri: address }, state] = await Promise.all([
    freshDatabase(),
    freshPostgres(),
    tempFolder(),
  ]);
  const carts = db.collection<any>('carts');
  const stopTraffic = await startTraffic(carts);
  const start = (pausesAt?: number) =>
    startProgram('follow-carts', { uri, state, address, leaseMs: 100, pausesAt } satisfies Follower);
  let looks = 0;
  const stopReading = repeat(async () => {
    if ((await sql(`select from pg_class where relname = 'carts'`)).length === 0) return;
    expect(await sql(TORN)).toEqual([]);
    looks++;
  });

  // Each dies some milliseconds into a window, or between its write and the saving of the mark.
  const fates = drawn(fc.record({ window: fc.nat(3), afterMs: fc.option(fc.nat(40), { freq: 3 }) }), SEED);
  const killedIn: string[] = [];
  while (killedIn.length < KILLS || killedIn.slice(-3).includes('first copy')) {
    const { window, afterMs } = killedIn.length === 0 ? { window: 0, afterMs: null } : fates.next().value;
    const follower = start(afterMs === null ? window : undefined);
    for (let skipped = 0; skipped < window; skipped++) await follower.next();
    killedIn.push(await follower.next());
    await (afterMs === null ? follower.next() : sleep(afterMs));
    await follower.kill();
  }
  expect(killedIn).toContain('first copy');

  const last = start();
  await last.next();
  await stopTraffic();
  const expected = (await carts.find().sort({ _id: 1 }).toArray()).map(({ owner, items, ...cart }) => ({
    ...cart,
    city: owner?.city ?? null,
    items: (items ?? []).map((item: Document) => ({ ...item, parts: item.parts ?? [] })),
  }));
  await vi.waitFor(async () => expect(await sql(JOINED)).toEqual(expected), { timeout: 30_000, interval: 200 });
  await stopReading();
  await last.kill();
  expect(await sql(TORN)).toEqual([]);
  expect(looks).toBeGreaterThan(KILLS);
});
