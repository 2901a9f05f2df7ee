import type { Document } from 'mongodb';
import { IncrementalStrategy, MemoryHWMStore, t } from 'tidemark';
import { rowsOf, withItems } from './reading.js';

/** An incremental job on the indexed field `v` of `items`. `run` gives the ids that a run delivers, in ascending order. */
export async function incrementalJob(type: any, documents: Document[] = [], hwm: object = {}, settings: object = {}) {
  const database = await withItems(documents);
  await database.items.createIndex({ v: 1 });
  const store = new MemoryHWMStore();
  const reader = database.reader(
    { _id: t.integer(), v: type },
    { hwm: { name: 'mark', expression: 'v', ...hwm }, ...settings },
  );
  const block = <Result>(work: () => Promise<Result>, options = {}) =>
    new IncrementalStrategy({ store, ...options }).run(work);
  const run = async (options = {}) => idsOf(await block(() => rowsOf(reader), options));
  const add = (_id: number, v: unknown) => database.items.updateOne({ _id }, { $set: { v } }, { upsert: true });
  return {
    ...database,
    makeReader: database.reader,
    reader,
    store,
    block,
    run,
    add,
    mark: async () => (await store.get('mark'))?.value,
  };
}

export function idsOf(rows: { _id: number }[]): number[] {
  return rows.map(({ _id }) => _id).sort((a, b) => a - b);
}

export function valued(...values: unknown[]): Document[] {
  return values.map((v, _id) => ({ _id, v }));
}

export function secondsAgo(seconds: number): Date {
  return new Date(Date.now() - seconds * 1000);
}
