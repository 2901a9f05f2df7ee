// Overwrites `items` with ten rows, two at a time, and pauses when four are written.
import { DataFrame, DBWriter, MongoDB, t } from 'tidemark';
import { input, pause } from './parent.js';

const rows = Array.from({ length: 10 }, (_, _id) => ({ _id, text: `job ${_id}` }));
await new DBWriter({
  connection: new MongoDB(input<{ uri: string }>()),
  target: 'items',
  options: { ifExists: 'overwrite', maxBatchSize: 2, onProgress: (progress) => progress.rows === 4 && pause(progress) },
}).run(DataFrame.from(rows, t.struct({ _id: t.integer(), text: t.string() })));
