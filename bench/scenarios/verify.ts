import type { Db } from 'mongodb';
import type { DBWriter } from 'tidemark';
import { withTidemark, type Library } from '../connected.js';
import type { Scenario, Trial } from '../scenario.js';
import { inChild } from '../task.js';
import { loadOrders, orderSchema } from '../workloads/orders.js';
import { emptyTarget } from './writes.js';

export interface Place {
  empty(db: Db, trial: Trial): Promise<unknown>;
  count(db: Db, trial: Trial): Promise<number>;
  writer(library: Library, trial: Trial): Promise<DBWriter>;
}

export const COLLECTION: Place = {
  empty: emptyTarget,
  count: (db) => db.collection('copy').estimatedDocumentCount(),
  writer: async ({ DBWriter, connection }) => new DBWriter({ connection, target: 'copy' }),
};

export const TABLE: Place = {
  async empty(_, { postgresUri }) {
    const { withoutTable } = await import('../workloads/order-table.js');
    await withoutTable(postgresUri!, async () => {});
  },
  async count(_, { postgresUri }) {
    const client = new (await import('pg')).Client(postgresUri);
    await client.connect();
    try {
      const { rows } = await client.query("select to_regclass('copy') as found");
      return rows[0].found === null ? 0 : Number((await client.query('select count(*) from copy')).rows[0].count);
    } finally {
      await client.end();
    }
  },
  async writer({ DBWriter }, { postgresUri }) {
    const { Postgres } = await import('tidemark/postgres');
    return new DBWriter({ connection: await new Postgres({ uri: postgresUri! }).check(), target: 'copy' });
  },
};

/** Runs another contender, for the copy that it leaves. */
export async function fillBy(
  scenario: string,
  contender: string,
  { uri, postgresUri, s3, size, folder }: Trial,
): Promise<void> {
  const setting = { scenario, uri, postgresUri, s3, size, folder, pids: {} };
  await inChild({ kind: 'trial', ...setting, contender, thorough: false, profiles: false });
}

/** Each contender has a process of its own, so the peak of `verify` is not that of the copy which it checks. */
function verifying(scenario: string, description: string, { empty, count, writer }: Place): Scenario {
  const readerOf = ({ DBReader, t, connection }: Library) =>
    new DBReader({ connection, source: 'orders', dfSchema: orderSchema(t) });
  return {
    description,
    defaultSize: 1_000_000,
    isLong: true,
    checksEveryRound: true,
    load: loadOrders,
    contenders: {
      copy: withTidemark(async (library, trial) => {
        await empty(library.db, trial);
        const [reader, target] = [readerOf(library), await writer(library, trial)];
        const { rows } = await trial.time(async () => target.run(await reader.run()));
        return `${rows} rows; 0 wrong`;
      }),
      verify: withTidemark(async (library, trial) => {
        if ((await count(library.db, trial)) === 0) await fillBy(scenario, 'copy', trial);
        const options = { reader: readerOf(library), writer: await writer(library, trial) };
        const { rows, missing, different, extra } = await trial.time(() => library.verify(options));
        return `${rows} rows; ${missing + different + extra} wrong`;
      }),
    },
    comparisons: [['verify', 'copy', 0.5]],
  };
}

export const verifyCollection: Scenario = verifying(
  'verify-collection',
  'Verify a copy of orders in a collection, against making it. The peak should stay under 300 MB.',
  COLLECTION,
);

export const verifyPostgres: Scenario = {
  ...verifying(
    'verify-postgres',
    'Verify a copy of orders in a table, against making it. The peak should stay under 300 MB.',
    TABLE,
  ),
  needsPostgres: true,
};
