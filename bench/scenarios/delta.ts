import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { libraryOn, loadDocuments, withTidemark, type Library } from '../connected.js';
import { runPeer } from '../peers/index.js';
import type { Contender, Scenario, Trial } from '../scenario.js';
import {
  copyTable,
  fillTable,
  makeRandomOrder,
  measureTable,
  withCopyOf,
  type MakeOrder,
} from '../workloads/delta-tables.js';
import { writtenTo } from '../workloads/folders.js';
import { loadOrders, makeOrder, orderSchema, type Order } from '../workloads/orders.js';
import { withChanges } from './changes.js';

const COMMON = { defaultSize: 1_000_000, isLong: true, checksEveryRound: true };
const hwm = { name: 'orders' };

async function intoNewTable({ folder, record }: Trial, write: (path: string) => Promise<unknown>): Promise<string> {
  const path = await mkdtemp(join(folder, 'table-'));
  await write(path);
  const { rows, outputMB } = await measureTable(path);
  await rm(path, { recursive: true });
  record({ outputMB });
  return `${rows} rows`;
}

function firstCopy(format: 'parquet' | 'delta'): Contender {
  return withTidemark(async (library, trial) => {
    const { DBReader, FileDFWriter, t, connection } = library;
    const reader = new DBReader({ connection, source: 'orders', dfSchema: orderSchema(t), hwm });
    const write = (path: string): Promise<unknown> => {
      const writer = format === 'delta' ? new FileDFWriter({ path, format }) : new FileDFWriter({ path, format });
      const copy = async (): Promise<unknown> => writer.run(await reader.run());
      return withChanges(library, (strategy) => trial.time(() => strategy.run(copy)));
    };
    if (format === 'delta') return intoNewTable(trial, write);
    const { rows, outputMB } = await writtenTo(write);
    trial.record({ outputMB });
    return `${rows} rows`;
  });
}

export const deltaCopy: Scenario = {
  ...COMMON,
  description: "A change stream's first copy of orders, into plain Parquet and into a Delta table.",
  load: loadOrders,
  contenders: { parquet: firstCopy('parquet'), delta: firstCopy('delta') },
  peers: {
    'pymongoarrow and delta-rs': (trial) =>
      intoNewTable(trial, async (path) => trial.record(await runPeer('delta', trial.uri, 'copy', path))),
  },
  comparisons: [
    ['delta', 'parquet', 0.77],
    ['delta', 'pymongoarrow and delta-rs', 2],
  ],
};

interface Backlog {
  readonly changes: number;
  /** The order that the change with this number is to. */
  orderOf(change: number): Order;
  readonly deleted?: readonly Order[];
  readonly maxChanges?: number;
}

/**
 * Makes changes in a source that holds only the changed orders, and gives the call that applies them to the table.
 * That has a new writer, which knows nothing of the table yet, and gives the rows that it has replaced or deleted.
 */
async function prepare(
  { ChangeStreamStrategy, DBReader, FileDFWriter, MemoryHWMStore, t, connection, db }: Library,
  path: string,
  { changes, orderOf, deleted = [], maxChanges }: Backlog,
): Promise<(afterWindow?: () => unknown) => Promise<number>> {
  await db.dropCollection('changed');
  const source = await db.createCollection<Order>('changed');
  const reader = new DBReader({ connection, source: 'changed', dfSchema: orderSchema(t), hwm });
  const strategy = new ChangeStreamStrategy({ store: new MemoryHWMStore(), start: 'now', maxChanges });
  const apply = async (afterWindow?: () => unknown): Promise<number> => {
    const writer = new FileDFWriter({ path, format: 'delta' });
    let rows = 0;
    await strategy.run(async () => {
      const result = await writer.run(await reader.run());
      rows += result.updated + (result.deleted ?? 0);
      if (result.rows > 0) await afterWindow?.();
    });
    return rows;
  };
  await apply();
  await loadDocuments(db, 'changed', changes, (change) => {
    const order = orderOf(change);
    return { ...order, qty: order.qty + 1 };
  });
  await source.deleteMany({ _id: { $in: deleted.map(({ _id }) => _id) } });
  return apply;
}

const DELETE_EVERY = 10;
const changesFor = (size: number): number => Math.min(10_000, DELETE_EVERY * Math.ceil(size / 1000));

/** With `isWarm`, the same changes first go untimed into another copy of the table, as they do for delta-rs. */
function scattered(table: string, make: MakeOrder, { share = 1, isWarm = false } = {}): Contender {
  return withTidemark(async (library, { folder, size, time }) => {
    const changes = changesFor(size);
    const orderOf = (change: number): Order => make(change * Math.floor((size * share) / changes));
    const deleted = Array.from({ length: changes / DELETE_EVERY }, (_, i) => orderOf(i * DELETE_EVERY));
    const applyBy = (call: (apply: () => Promise<number>) => Promise<number>): Promise<number> =>
      withCopyOf(join(folder, table), async (path) =>
        call(await prepare(library, path, { changes, orderOf, deleted })),
      );
    if (isWarm) await applyBy((apply) => apply());
    return `${await applyBy(time)} rows changed`;
  });
}

export const deltaChanges: Scenario = {
  ...COMMON,
  description:
    'Apply 9,000 updates and 1,000 deletes, spread evenly over a Delta table. tidemark also reads them from the change stream. delta-rs has them at hand.',
  load: async (db, size, folder) => fillTable(await libraryOn(db), join(folder, 'orders'), size, makeOrder),
  contenders: { cold: scattered('orders', makeOrder), warm: scattered('orders', makeOrder, { isWarm: true }) },
  peers: {
    async 'delta-rs merge'({ uri, folder, size, record }) {
      const own = await mkdtemp(join(folder, 'peer-'));
      // In a process of its own, so that it does not count in the peak.
      await runPeer('delta', uri, 'prepare', own, join(folder, 'orders'), `${changesFor(size)}`, `${DELETE_EVERY}`);
      const result = await runPeer('delta', uri, 'merge', own);
      await rm(own, { recursive: true });
      record(result);
      return `${result.rows} rows changed`;
    },
  },
  comparisons: [
    ['cold', 'delta-rs merge', 3],
    ['warm', 'delta-rs merge', 3],
  ],
};

export const deltaScale: Scenario = {
  ...COMMON,
  defaultSize: 10_000_000,
  description:
    'Apply the changes of delta-changes to a large table, with ordered and with random ids, and to one of a tenth of its size. The peak should stay under 400 MB.',
  async load(db, size, folder) {
    const library = await libraryOn(db);
    await fillTable(library, join(folder, 'tenth'), Math.ceil(size / 10), makeOrder);
    await fillTable(library, join(folder, 'ordered'), size, makeOrder);
    await fillTable(library, join(folder, 'random'), size, makeRandomOrder);
  },
  contenders: {
    tenth: scattered('tenth', makeOrder, { share: 0.1 }),
    ordered: scattered('ordered', makeOrder),
    random: scattered('random', makeRandomOrder),
  },
  comparisons: [
    ['ordered', 'tenth', 0.5],
    ['random', 'tenth', 0.5],
  ],
};

const WINDOW = 100;
const ROWS_PER_WINDOW = 500;
const TIMED_WINDOWS = 21;
/** A prime, so that steps of it come to each order once. */
const STEP = 7_368_787;

/** Applies windows of scattered updates, and gives the seconds of each. */
async function applyWindows(
  library: Library,
  path: string,
  size: number,
  from: number,
  count: number,
): Promise<number[]> {
  const orderOf = (change: number): Order => makeOrder(((from * WINDOW + change) * STEP) % size);
  const apply = await prepare(library, path, { changes: count * WINDOW, orderOf, maxChanges: WINDOW });
  const times = [performance.now()];
  await apply(() => times.push(performance.now()));
  return times.slice(1).map((time, i) => (time - times[i]) / 1000);
}

function nextWindows(table: 'young' | 'aged'): Contender {
  return withTidemark((library, { folder, size, record }) =>
    withCopyOf(join(folder, table), async (path) => {
      const seconds = await applyWindows(library, path, size, Math.ceil(size / ROWS_PER_WINDOW), TIMED_WINDOWS);
      record({ seconds: seconds.sort((a, b) => a - b)[seconds.length >> 1] });
      return `${(await measureTable(path)).rows} rows; ${await readFile(join(folder, 'ageing'), 'utf8')}`;
    }),
  );
}

function scanOf(table: 'fresh' | 'aged'): Contender {
  return async ({ uri, folder, record }) => {
    const result = await runPeer('delta', uri, 'scan', join(folder, table));
    record(result);
    return `${result.rows} rows`;
  };
}

export const deltaWindows: Scenario = {
  ...COMMON,
  description: `Age a Delta table by 2,000 windows of ${WINDOW} scattered updates, which should leave at most 50 live files. A window's time is the median of the next ${TIMED_WINDOWS}. Polars scans.`,
  reportsDigests: true,
  async load(db, size, folder) {
    const library = await libraryOn(db);
    const [fresh, young, aged] = ['fresh', 'young', 'aged'].map((name) => join(folder, name));
    await fillTable(library, fresh, size, makeOrder);
    await Promise.all([copyTable(fresh, young), copyTable(fresh, aged)]);
    await applyWindows(library, young, size, 0, 9);
    const seconds = await applyWindows(library, aged, size, 0, Math.ceil(size / ROWS_PER_WINDOW));
    const [total, slowest] = [seconds.reduce((sum, each) => sum + each), Math.max(...seconds)];
    const summary = `${seconds.length} windows took ${total.toFixed(1)} s, the slowest ${slowest.toFixed(2)} s, and left ${(await measureTable(aged)).files} live files`;
    await writeFile(join(folder, 'ageing'), summary);
  },
  contenders: { 'tenth window': nextWindows('young'), 'last window': nextWindows('aged') },
  peers: { 'fresh scan': scanOf('fresh'), 'aged scan': scanOf('aged') },
  comparisons: [
    ['last window', 'tenth window', 1],
    ['aged scan', 'fresh scan', 0.67],
  ],
};
