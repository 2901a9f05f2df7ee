// Copies `items` and ends without calling `close()`.
import { DBReader, DBWriter, MongoDB, t } from 'tidemark';
import { input, report } from './parent.js';

const connection = new MongoDB(input<{ uri: string }>());
const reader = new DBReader({ connection, source: 'items', dfSchema: t.struct({ _id: t.integer() }) });
report(await new DBWriter({ connection, target: 'copy' }).run(await reader.run()));
