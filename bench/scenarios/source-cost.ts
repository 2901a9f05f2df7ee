import { createHash } from 'node:crypto';
import { UUID, type Db } from 'mongodb';
import type { DBReader, Schema } from 'tidemark';
import { loadDocuments, withDriver, withTidemark, type Library } from '../connected.js';
import { plainScan } from '../floor.js';
import type { Scenario } from '../scenario.js';
import { loadOrders, orderSchema } from '../workloads/orders.js';
import { withChanges } from './changes.js';
import { TABLE } from './verify.js';

/** Documents of about 1 kB, whose ids have no order. */
function loadRandomIds(db: Db, size: number): Promise<void> {
  return loadDocuments(db, 'items', size, (seq) => {
    const bytes = createHash('shake256', { outputLength: 750 }).update(String(seq)).digest();
    return { _id: new UUID(bytes.subarray(0, 16)), seq, text: bytes.toString('base64', 16) };
  });
}

/** Nothing is written to MongoDB, so all of its CPU goes into reading. */
function costOf(
  source: string,
  schemaOf: (t: Library['t']) => Schema,
  mostTimes: number,
): Omit<Scenario, 'description' | 'defaultSize' | 'load'> {
  const readerOf = ({ DBReader, t, connection }: Library, hwm?: { name: string }): DBReader =>
    new DBReader({ connection, source, dfSchema: schemaOf(t), ...(hwm && { hwm }) });
  async function rowsOf(reader: DBReader): Promise<number> {
    let rows = 0;
    for await (const batch of await reader.run()) rows += batch.numRows;
    return rows;
  }
  return {
    isLong: true,
    needsPostgres: true,
    checksEveryRound: true,
    comparesServerCpu: true,
    contenders: {
      scan: withDriver(async (db, { time }) => `${await time(() => plainScan(db, source, { batchSize: 8192 }))} rows`),
      snapshot: withTidemark(async (library, { time }) => `${await time(() => rowsOf(readerOf(library)))} rows`),
      'first copy': withTidemark(async (library, { time }) => {
        const reader = readerOf(library, { name: source });
        let rows = 0;
        await withChanges(library, (strategy) => time(() => strategy.run(async () => (rows += await rowsOf(reader)))));
        return `${rows} rows`;
      }),
      verify: withTidemark(async (library, trial) => {
        const [reader, writer] = [readerOf(library), await TABLE.writer(library, trial)];
        if ((await TABLE.count(library.db, trial)) === 0) await writer.run(await reader.run());
        const { rows, missing, different, extra } = await trial.time(() => library.verify({ reader, writer }));
        if (missing + different + extra > 0) throw new Error('The table differs from its source.');
        return `${rows} rows`;
      }),
    },
    comparisons: ['snapshot', 'first copy', 'verify'].map((name) => [name, 'scan', Number((1 / mostTimes).toFixed(2))]),
  };
}

export const sourceCost: Readonly<Record<string, Scenario>> = {
  'source-random-ids': {
    description: "mongod's CPU against a plain scan, for documents of 1 kB with random ids and a cache of 256 MB.",
    defaultSize: 600_000,
    cacheGB: 0.25,
    load: loadRandomIds,
    ...costOf('items', (t) => t.struct({ _id: t.uuid(), seq: t.integer(), text: t.string() }), 1.5),
  },
  'source-orders': {
    description: "mongod's CPU against a plain scan, for orders in the cache.",
    defaultSize: 1_000_000,
    load: loadOrders,
    ...costOf('orders', orderSchema, 1.25),
  },
};
