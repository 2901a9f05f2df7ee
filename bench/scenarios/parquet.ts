import { mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { SchemaElement } from 'hyparquet-writer';
import { withDriver, withTidemark } from '../connected.js';
import type { Scenario } from '../scenario.js';
import { loadOrders, type Order, orderSchema } from '../workloads/orders.js';

const required = (name: string, rest: Omit<SchemaElement, 'name'>): SchemaElement => ({
  name,
  repetition_type: 'REQUIRED',
  ...rest,
});
const text = (name: string): SchemaElement => required(name, { type: 'BYTE_ARRAY', converted_type: 'UTF8' });

/** The schema that FileDFWriter gives the orders. */
const SCHEMA: SchemaElement[] = [
  { name: 'root', num_children: 10 },
  text('_id'),
  required('seq', { type: 'INT64' }),
  ...['customer', 'status'].map(text),
  required('qty', { type: 'INT32' }),
  required('price', { type: 'DOUBLE' }),
  required('paid', { type: 'BOOLEAN' }),
  required('updated_at', { type: 'INT64', converted_type: 'TIMESTAMP_MILLIS' }),
  required('tags', { converted_type: 'LIST', num_children: 1 }),
  { name: 'list', repetition_type: 'REPEATED', num_children: 1 },
  text('element'),
  required('address', { num_children: 2 }),
  ...['city', 'zip'].map(text),
];

/** Gives `write` an empty folder, and tells how many rows the footer of its one file counts. */
export async function rowsWrittenTo(write: (folder: string) => Promise<unknown>): Promise<number> {
  const folder = await mkdtemp(join(tmpdir(), 'tidemark-bench-'));
  try {
    await write(folder);
    const { asyncBufferFromFile, parquetMetadataAsync } = await import('hyparquet');
    return Number(
      (await parquetMetadataAsync(await asyncBufferFromFile(join(folder, (await readdir(folder))[0])))).num_rows,
    );
  } finally {
    await rm(folder, { recursive: true });
  }
}

const driver = withDriver(async (db, { time }) => {
  const { fileWriter, ParquetWriter } = await import('hyparquet-writer');
  const write = async (folder: string): Promise<void> => {
    const writer = new ParquetWriter({ writer: fileWriter(join(folder, 'orders.parquet')), schema: SCHEMA });
    const rows: Record<string, unknown>[] = [];
    const flush = (): unknown => {
      const group = rows.splice(0);
      return writer.write({
        columnData: Object.keys(group[0]).map((name) => ({ name, data: group.map((row) => row[name]) })),
        rowGroupSize: group.length,
      });
    };
    for await (const order of db.collection<Order>('orders').find({}, { batchSize: 16_384, useBigInt64: true })) {
      if (rows.push({ ...order, _id: order._id.toHexString() }) === 16_384) await flush();
    }
    if (rows.length > 0) await flush();
    await writer.finish();
  };
  return `${await rowsWrittenTo((folder) => time(() => write(folder)))} rows`;
});

const writer = withTidemark(async ({ DBReader, FileDFWriter, t, connection }, { time }) => {
  const reader = new DBReader({ connection, source: 'orders', dfSchema: orderSchema(t) });
  return `${await rowsWrittenTo((path) => time(async () => new FileDFWriter({ path, format: 'parquet' }).run(await reader.run())))} rows`;
});

export const parquet: Scenario = {
  description: 'Write orders from a collection to a Parquet file. The driver feeds the same library.',
  defaultSize: 200_000,
  isLong: true,
  load: loadOrders,
  contenders: { driver, writer },
  comparisons: [['writer', 'driver', 1.5]],
};
