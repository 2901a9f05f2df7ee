import { DBReader, DBWriter, MongoDB, t } from 'tidemark';
import { input, report } from './parent.js';

/** Copies `items` to `copy`, and reports its rows and the warnings. */
export async function copyItems(clientFactory?): Promise<void> {
  const warnings: string[] = [];
  const logger = { warn: (message) => void warnings.push(message) };
  const connection = new MongoDB({ uri: input<string>(), clientFactory, logger });
  const frame = await new DBReader({
    connection,
    source: 'items',
    dfSchema: t.struct({ _id: t.integer(), v: t.string().optional(), list: t.array(t.integer()).optional() }),
    options: { batchSize: 1000 },
  }).run();
  await new DBWriter({ connection, target: 'copy' }).run(frame);
  report({ rows: await frame.toArray(), warnings });
  await connection.close();
}
