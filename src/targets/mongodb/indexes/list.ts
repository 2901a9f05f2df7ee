import type { Db, Document, ReadPreferenceMode } from 'mongodb';
import { documentsOfSequence } from '../../../bson/documents.js';
import { readOrdered } from '../../../bson/values.js';
import { documentAt } from '../differences.js';

/** From the primary, since a secondary may lack a new index. With Maps inside, since an object moves a key such as "2024" to the front. */
export async function listIndexes(
  db: Db,
  collection: string,
  readPreference?: ReadPreferenceMode,
): Promise<Document[]> {
  const { cursor } = await db.command(
    { listIndexes: collection },
    { fieldsAsRaw: { firstBatch: true }, readPreference },
  );
  const { input, starts } = documentsOfSequence(Buffer.concat(cursor.firstBatch));
  return starts.map((at) => Object.fromEntries(readOrdered(input, documentAt(input, at)) as Map<string, unknown>));
}

/** Whether it is not the one that every collection has. */
export function isSecondary({ name, clustered }: Document): boolean {
  return name !== '_id_' && !clustered;
}
