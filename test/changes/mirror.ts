import { BSON } from 'mongodb';
import {
  ChangeStreamStrategy,
  type ChangeStreamOptions,
  type DataFrame,
  DBReader,
  MemoryHWMStore,
  type Schema,
  t,
} from 'tidemark';
import { onTestFinished } from 'vitest';
import { freshDatabase } from '../support/database.js';

export const Item = t.struct({ _id: t.integer(), n: t.integer() });

export const itemsUpTo = (count: number) => Array.from({ length: count }, (_, _id) => ({ _id, n: 0 }));

/** A copy in memory that is kept as a user's own block would keep it, and a collection `items` to copy. */
export async function mirrored(
  options: ChangeStreamOptions = {},
  readerOptions: { dfSchema?: Schema<any>; where?: object; pipeline?: object; options?: object } = {},
) {
  const database = await freshDatabase();
  const store = options.store ?? new MemoryHWMStore();
  const hwm = { name: 'items' };
  const reader = new DBReader<any>({
    connection: database.mongo,
    source: 'items',
    dfSchema: Item,
    hwm,
    ...readerOptions,
  });
  const strategy = new ChangeStreamStrategy({ store, ...options });
  const copy = new Map<string, any>();
  const keyOf = (id: unknown) => BSON.EJSON.stringify(id as object);
  const apply = async (frame: DataFrame<any>) => {
    const rows = await frame.toArray();
    const deleted = await frame.deletedIds();
    for (const row of rows) copy.set(keyOf(row._id), row);
    for (const id of deleted) copy.delete(keyOf(id));
    return { rows, deleted };
  };
  const block = async () => apply(await reader.run());
  const follow = (work: () => unknown = block, own = strategy) => {
    const stop = new AbortController();
    const ended = own.follow(work, { signal: stop.signal });
    ended.catch(() => {});
    const end = () => (stop.abort(), ended);
    onTestFinished(() => end().catch(() => {}));
    return { ended, end };
  };
  return {
    ...database,
    items: database.db.collection<any>('items'),
    store,
    reader,
    strategy,
    copy,
    apply,
    block,
    follow,
    sync: () => strategy.run(block),
    rows: () => [...copy.values()].sort((a, b) => a._id - b._id),
  };
}
