import {
  DBReader,
  DBWriter,
  FileHWMStore,
  type HWMStore,
  IncrementalBatchStrategy,
  type MongoDB,
  MongoHWMStore,
  t,
} from 'tidemark';

export const MARK = 'items';
export const START = new Date('2024-01-01T00:00:00Z');

/** The file store in `folder`, or the Mongo store if there is none. */
export function storeOf(connection: MongoDB, folder: string | undefined): HWMStore {
  return folder === undefined ? new MongoHWMStore({ connection }) : new FileHWMStore({ path: folder });
}

/** Copies what is new from `items` to `copy`, an hour at a time, and gives the number of rows. */
export async function copyItems(
  connection: MongoDB,
  store: HWMStore,
  reach: (moment: 'window begun' | 'window written') => void = () => {},
): Promise<number> {
  const reader = new DBReader({
    connection,
    source: 'items',
    dfSchema: t.struct({ _id: t.integer(), at: t.timestamp(), text: t.string() }),
    hwm: { name: MARK, expression: 'at' },
    options: { batchSize: 25 },
  });
  const writer = new DBWriter({ connection, target: 'copy' });
  const counts = await new IncrementalBatchStrategy({ store, start: START, step: { hours: 1 } }).run(async () => {
    reach('window begun');
    const df = await reader.run();
    await writer.run(df);
    reach('window written');
    return df.stats.rows;
  });
  return counts.reduce((sum, count) => sum + count, 0);
}
