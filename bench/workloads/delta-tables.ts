import { link, mkdir, mkdtemp, readdir, readFile, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ObjectId } from 'mongodb';
import type { Library } from '../connected.js';
import { makeOrder, orderSchema, type Order } from './orders.js';

export type MakeOrder = (n: number) => Order;

/** An order whose id has no order. Multiplying by an odd number keeps the ids apart. */
export function makeRandomOrder(n: number): Order {
  const bytes = Buffer.allocUnsafe(12);
  [0x9e3779b1, 0x85ebca6b, 0xc2b2ae35].forEach((odd, i) => bytes.writeInt32BE(Math.imul(n + 1, odd), 4 * i));
  return { ...makeOrder(n), _id: new ObjectId(bytes) };
}

/** Makes a table without loading its rows into MongoDB first, which would take several times as long. */
export async function fillTable(library: Library, path: string, size: number, make: MakeOrder): Promise<void> {
  function* orders(): Generator<Order> {
    for (let n = 0; n < size; n++) yield make(n);
  }
  const frame = library.DataFrame.from(orders(), orderSchema(library.t));
  await new library.FileDFWriter({ path, format: 'delta' }).run(frame);
}

/** A table's files never change, so hard links make a copy. */
export async function copyTable(from: string, to: string): Promise<void> {
  await mkdir(to, { recursive: true });
  for (const entry of await readdir(from, { withFileTypes: true }))
    await (entry.isDirectory() ? copyTable : link)(join(from, entry.name), join(to, entry.name));
}

export async function withCopyOf<Result>(table: string, work: (path: string) => Promise<Result>): Promise<Result> {
  const path = await mkdtemp(join(dirname(table), 'copy-'));
  await copyTable(table, path);
  return work(path).finally(() => rm(path, { recursive: true }));
}

interface Add {
  readonly path: string;
  readonly size: number;
  readonly stats: string;
  readonly deletionVector?: { readonly cardinality: number };
}

/** What the table holds, by its own log. That must be younger than the `retention`, and so be whole. */
export async function measureTable(path: string): Promise<{ rows: number; files: number; outputMB: number }> {
  const log = join(path, '_delta_log');
  const live = new Map<string, Add>();
  for (const name of (await readdir(log)).filter((name) => /^\d+\.json$/.test(name)).sort()) {
    const lines = (await readFile(join(log, name), 'utf8')).trimEnd().split('\n');
    const actions = lines.map((line) => JSON.parse(line) as { add?: Add; remove?: Add });
    for (const { remove } of actions) if (remove) live.delete(remove.path);
    for (const { add } of actions) if (add) live.set(add.path, add);
  }
  const sum = (count: (file: Add) => number): number => [...live.values()].reduce((all, file) => all + count(file), 0);
  return {
    rows: sum(({ stats, deletionVector }) => JSON.parse(stats).numRecords - (deletionVector?.cardinality ?? 0)),
    files: live.size,
    outputMB: sum(({ size }) => size / 1e6),
  };
}
