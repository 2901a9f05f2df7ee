// Copies `items` to `copy`, and reports its rows and the warnings.
import { DBReader, DBWriter, MongoDB, t } from 'tidemark';
import { input, report } from './parent.js';

const warnings: string[] = [];
const connection = new MongoDB({ uri: input<string>(), logger: { warn: (message) => void warnings.push(message) } });
const frame = await new DBReader({
  connection,
  source: 'items',
  dfSchema: t.struct({ _id: t.integer(), v: t.string().optional(), list: t.array(t.integer()).optional() }),
}).run();
await new DBWriter({ connection, target: 'copy' }).run(frame);
report({ rows: await frame.toArray(), warnings });
await connection.close();
