import type pg from 'pg';
import { loadDocuments } from '../connected.js';
import { runPeer } from '../peers/index.js';
import type { Contender, Scenario } from '../scenario.js';
import { digestOfTable, withoutTable } from '../workloads/order-table.js';
import { loadOrders, orderSchema } from '../workloads/orders.js';
import { shapes } from '../workloads/shapes.js';
import { run, withTableJob } from '../workloads/table-job.js';

const COMMON = { isLong: true, needsPostgres: true, checksEveryRound: true };

const ITEMS_PER_DOCUMENT = 10;
const CHILD_ROWS = 'copy__items';
const JSON_ITEMS = 'copy, jsonb_to_recordset(items) as item(qty int, price float8)';

/** Its first part does not depend on the size, for a contender that loads only some of the documents. */
async function digestOfItems(client: pg.Client, items: string, documents: number): Promise<string> {
  const { rows } = await client.query(
    `select (select count(*) from copy)::int as parents, count(*)::int as items, sum(qty) as qty,
      sum(round(price * 100)) as cents from ${items}`,
  );
  const [found] = rows;
  const isWhole = found.parents === documents && found.items === documents * ITEMS_PER_DOCUMENT;
  return `${isWhole ? 'all' : 'not all'} rows; qty ${found.qty}, cents ${found.cents}`;
}

const nestedAs = (nested: 'json' | 'tables'): Contender =>
  withTableJob(
    ({ t }, connection) => {
      const item = t.struct({ sku: t.string(), qty: t.integer(), price: t.double() });
      const dfSchema = t.struct({ _id: t.objectId(), number: t.integer(), items: t.array(item) });
      const writer = { connection, target: 'copy', options: { nested } };
      return { streams: [{ reader: { source: 'orders', dfSchema }, writer }] };
    },
    async (job, client, _, { size, time }) => {
      await time(() => run(job));
      return digestOfItems(client, nested === 'json' ? JSON_ITEMS : CHILD_ROWS, size);
    },
  );

/** All documents would take dlt minutes, so its time is scaled from this many. */
const DLT_DOCUMENTS = 15_000;

const dlt: Contender = ({ uri, postgresUri, size, record }) =>
  withoutTable(postgresUri!, async (client) => {
    const documents = Math.min(DLT_DOCUMENTS, size);
    const { seconds, peakMB } = await runPeer('dlt-tables', uri, postgresUri!, String(documents));
    record({ seconds: (seconds * size) / documents, peakMB });
    const digest = await digestOfItems(client, CHILD_ROWS, documents);
    return documents < size ? digest.split('; ')[0] : digest;
  });

export const postgresNested: Scenario = {
  ...COMMON,
  description: `Copy documents with ${shapes.nested.description} into a new table, as jsonb or with a child table. dlt makes a child table too, and its time is scaled from ${DLT_DOCUMENTS.toLocaleString('en')} documents.`,
  defaultSize: 300_000,
  load: (db, size) => loadDocuments(db, 'orders', size, shapes.nested.make),
  contenders: { json: nestedAs('json'), tables: nestedAs('tables') },
  peers: { dlt },
  comparisons: [
    ['tables', 'dlt', 10],
    ['tables', 'json', 0.4],
  ],
};

const withFields = (fields?: object): Contender =>
  withTableJob(
    ({ t }, connection) => ({
      hashKey: 'a key for the benchmark',
      streams: [
        { reader: { source: 'orders', dfSchema: orderSchema(t) }, fields, writer: { connection, target: 'copy' } },
      ],
    }),
    async (job, client, _, { size, time }) => {
      await time(() => run(job));
      return digestOfTable(client, size);
    },
  );

export const postgresFields: Scenario = {
  ...COMMON,
  description:
    'A job copies orders into a new table: as they are, with one field dropped and one renamed, or with one hashed.',
  defaultSize: 1_000_000,
  load: loadOrders,
  contenders: {
    plain: withFields(),
    // The smallest field is dropped, so that writing less does not hide what the rules cost.
    'drop and rename': withFields({ paid: 'drop', updated_at: { rename: 'changed_at' } }),
    hash: withFields({ customer: 'hash' }),
  },
  comparisons: [
    ['drop and rename', 'plain', 0.95],
    ['hash', 'plain', 0.67],
  ],
};
