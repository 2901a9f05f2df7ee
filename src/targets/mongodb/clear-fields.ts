import type { UpdateOptions } from 'mongodb';
import type { Schema } from '../../schema/schema.js';
import type { FormerFields } from '../destination.js';
import { storedNames } from './matching.js';
import type { WriteSession } from './write-session.js';

/** Removes a field whatever its name, which `$unset` would read as a path or an operator. */
function without(input: unknown, name: string): unknown {
  return { $unsetField: { field: { $literal: name }, input } };
}

/** As a `Target`'s. */
export async function clearFields(session: WriteSession, schema: Schema, fields: FormerFields): Promise<string[]> {
  const { existing, stored, writeConcern } = session;
  const written = storedNames(schema);
  const names = fields.names.filter((name) => !written.includes(name));
  if (!existing || names.length === 0) return [];
  const isThere = (name: string): unknown => ({ $ne: [{ $type: { $getField: { $literal: name } } }, 'missing'] });
  const filter = { $expr: { $or: names.map(isThere) } };
  if ((await stored.first({ filter, projection: { _id: 1 } })) === undefined) return [];
  const { connection, collection } = stored;
  await connection.use(`clear fields of ${collection}`, ({ db }) =>
    db
      .collection(collection)
      .updateMany(filter, [{ $replaceWith: names.reduce(without, '$$ROOT') }], { writeConcern } as UpdateOptions),
  );
  return [];
}
