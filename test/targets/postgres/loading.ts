import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from } from 'pg-copy-streams';
import type { DataFrame } from 'tidemark';
import { columnTypeOf } from '../../../src/targets/postgres/copy/column-types.js';
import { COPY_HEADER, COPY_TRAILER, CopyEncoder } from '../../../src/targets/postgres/copy/encoder.js';
import type { TestPostgres } from '../../support/postgres.js';

/** Writes a frame to a new table. */
export async function load(server: TestPostgres, target: string, frame: DataFrame<any>, options: any = {}) {
  const { fields } = frame.schema;
  const logger = { warn: (message: string) => void server.warnings.push(message) };
  const encoder = new CopyEncoder(frame.schema, {
    target,
    idFields: ['_id'],
    onUnstorable: 'error',
    logger,
    ...options,
  });
  const chunks = [COPY_HEADER];
  for await (const batch of frame) chunks.push(encoder.encode(batch));
  const columns = fields.map(({ name, type }, i) => {
    const { sql, collation } = columnTypeOf(type, (options.idFields ?? ['_id']).includes(name));
    return `"${/^\w{1,60}$/.test(name) ? name : `column ${i}`}" ${sql} ${collation ? 'collate "C"' : ''}`;
  });
  const client = new pg.Client(server.uri);
  await client.connect();
  try {
    await client.query(`create table ${target} (${columns.join()}, primary key (_id))`);
    await pipeline(Readable.from([...chunks, COPY_TRAILER]), client.query(from(`copy ${target} from stdin binary`)));
  } finally {
    await client.end();
  }
}
