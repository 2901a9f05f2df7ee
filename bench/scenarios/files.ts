import { open, readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Schema } from 'tidemark';
import { loadDocuments, withTidemark, type Library } from '../connected.js';
import { plainScan } from '../floor.js';
import { runPeer } from '../peers/index.js';
import type { Contender, Scenario } from '../scenario.js';
import { writtenTo } from '../workloads/folders.js';
import { makeOrder, orderSchema } from '../workloads/orders.js';
import { shapes } from '../workloads/shapes.js';

interface Workload {
  readonly size: number;
  /** How many documents make a reply of about 2 MB. */
  readonly batchSize: number;
  /** How many times as fast as pymongoarrow Parquet should be written. */
  readonly target: number;
  make(n: number): object;
  schema(t: Library['t']): Schema;
}

const WORKLOADS: Readonly<Record<string, Workload>> = {
  orders: { size: 1_000_000, batchSize: 10_000, target: 3, make: makeOrder, schema: orderSchema },
  nested: {
    ...shapes.nested,
    size: 300_000,
    batchSize: 4000,
    target: 2,
    schema: (t) =>
      t.struct({
        _id: t.objectId(),
        number: t.integer(),
        items: t.array(t.struct({ sku: t.string(), qty: t.integer(), price: t.double() })),
      }),
  },
  text: {
    ...shapes.text,
    size: 100_000,
    batchSize: 1000,
    target: 2,
    schema: (t) => t.struct({ _id: t.objectId(), title: t.string(), body: t.string() }),
  },
};

async function writeDurably(path: string, bytes: Uint8Array): Promise<void> {
  const file = await open(path, 'w');
  await file.writeFile(bytes);
  await file.sync();
  await file.close();
}

function scenarioOf(source: string, { size, batchSize, target, make, schema }: Workload): Scenario {
  const readerOf = ({ DBReader, t, connection }: Library) => new DBReader({ connection, source, dfSchema: schema(t) });

  const read = withTidemark(async (library, { time }) => {
    let rows = 0;
    await time(async () => {
      for await (const batch of await readerOf(library).run()) rows += batch.numRows;
    });
    return `${rows} rows`;
  });

  const writing = (format: 'parquet' | 'jsonl'): Contender =>
    withTidemark(async (library, { time, record }) => {
      const { rows, outputMB } = await writtenTo((path) =>
        time(async () => new library.FileDFWriter({ path, format }).run(await readerOf(library).run())),
      );
      record({ outputMB });
      return `${rows} rows`;
    });

  const floor = withTidemark(async (library, { time }) => {
    let scanned = 0;
    await writtenTo(async (path) => {
      await new library.FileDFWriter({ path, format: 'parquet' }).run(await readerOf(library).run());
      const names = (await readdir(path)).filter((name) => name.endsWith('.parquet'));
      const ready = Buffer.concat(await Promise.all(names.map((name) => readFile(join(path, name)))));
      [scanned] = await time(() =>
        Promise.all([plainScan(library.db, source, { batchSize }), writeDurably(join(path, 'floor'), ready)]),
      );
    });
    return `${scanned} rows`;
  });

  const pymongoarrow: Contender = async ({ uri, record }) => {
    const { rows, outputMB } = await writtenTo(async (folder) =>
      record(await runPeer('pymongoarrow', uri, source, folder)),
    );
    record({ outputMB });
    return `${rows} rows`;
  };

  return {
    description: `Read the ${source} shape and write it to a file. The floor is a plain scan beside the write of the ready-made Parquet. Parquet should be within 1.2 times the size of pyarrow's, with Snappy.`,
    defaultSize: size,
    isLong: true,
    load: (db, count) => loadDocuments(db, source, count, make),
    contenders: { floor, read, parquet: writing('parquet'), jsonl: writing('jsonl') },
    peers: { pymongoarrow },
    comparisons: [
      ['parquet', 'pymongoarrow', target],
      ['parquet', 'floor', 0.67],
      ['parquet', 'read', 0.5],
      ['jsonl', 'read', 0.29],
    ],
  };
}

export const files: Record<string, Scenario> = Object.fromEntries(
  Object.entries(WORKLOADS).map(([name, workload]) => [`files-${name}`, scenarioOf(name, workload)]),
);
