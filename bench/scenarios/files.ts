import type { Schema } from 'tidemark';
import { loadDocuments, withTidemark, type Library } from '../connected.js';
import { runPeer } from '../peers/index.js';
import type { Contender, Scenario } from '../scenario.js';
import { writtenTo } from '../workloads/folders.js';
import { makeOrder, orderSchema } from '../workloads/orders.js';
import { shapes } from '../workloads/shapes.js';

interface Workload {
  readonly size: number;
  make(n: number): object;
  schema(t: Library['t']): Schema;
}

const WORKLOADS: Readonly<Record<string, Workload>> = {
  orders: { size: 1_000_000, make: makeOrder, schema: orderSchema },
  nested: {
    ...shapes.nested,
    size: 300_000,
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
    schema: (t) => t.struct({ _id: t.objectId(), title: t.string(), body: t.string() }),
  },
};

function scenarioOf(source: string, { size, make, schema }: Workload): Scenario {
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

  const pymongoarrow: Contender = async ({ uri, record }) => {
    const { rows, outputMB } = await writtenTo(async (folder) =>
      record(await runPeer('pymongoarrow', uri, source, folder)),
    );
    record({ outputMB });
    return `${rows} rows`;
  };

  return {
    description: `Read the ${source} shape and write it to a file. Parquet should be within 1.2 times the size of pyarrow's, with Snappy.`,
    defaultSize: size,
    isLong: true,
    load: (db, count) => loadDocuments(db, source, count, make),
    contenders: { read, parquet: writing('parquet'), jsonl: writing('jsonl') },
    peers: { pymongoarrow },
    comparisons: [
      ['parquet', 'pymongoarrow', 2],
      ['parquet', 'read', 0.5],
      ['jsonl', 'read', 0.29],
    ],
  };
}

export const files: Record<string, Scenario> = Object.fromEntries(
  Object.entries(WORKLOADS).map(([name, workload]) => [`files-${name}`, scenarioOf(name, workload)]),
);
