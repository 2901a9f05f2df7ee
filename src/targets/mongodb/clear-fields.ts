import type { UpdateOptions } from 'mongodb';
import type { Schema } from '../../schema/schema.js';
import { isPlainObject } from '../../support/objects.js';
import { quote } from '../../support/text.js';
import type { FormerFields } from '../destination.js';
import { storedNames } from './matching.js';
import type { WriteSession } from './write-session.js';

/** Removes a field whatever its name, which `$unset` would read as a path or an operator. */
function without(input: unknown, name: string): unknown {
  return { $unsetField: { field: { $literal: name }, input } };
}

/** The first path in a value at which one of the fields lies. */
function findIn(value: unknown, steps: readonly string[], fields: FormerFields): string | undefined {
  const parts = Array.isArray(value)
    ? value.map((item) => [steps, item] as const)
    : Object.entries(isPlainObject(value) ? value : {}).map(([name, part]) => [[...steps, name], part] as const);
  for (const [inner, part] of parts) {
    const found = fields.has(inner) ? inner.join('.') : findIn(part, inner, fields);
    if (found !== undefined) return found;
  }
  return undefined;
}

/** As a `Target`'s. An update leaves the fields outside the schema, which may be the user's own, so those are only searched. */
export async function clearFields(session: WriteSession, schema: Schema, fields: FormerFields): Promise<string[]> {
  const { existing, stored, writeConcern, options } = session;
  if (!existing) return [];
  const written = storedNames(schema);
  const names = fields.names.filter((name) => !written.includes(name));
  const isThere = (name: string): unknown => ({ $ne: [{ $type: { $getField: { $literal: name } } }, 'missing'] });
  const filter = { $expr: { $or: names.map(isThere) } };
  return stored.connection.use(`clear fields of ${stored.collection}`, async ({ db }) => {
    const collection = db.collection(stored.collection, { readPreference: 'primary' });
    if (names.length > 0 && (await collection.findOne(filter))) {
      const change = [{ $replaceWith: names.reduce(without, '$$ROOT') }];
      await collection.updateMany(filter, change, { writeConcern } as UpdateOptions);
    }
    if (options.operationType !== 'update') return [];
    const isWritten = { $in: ['$$this.k', { $literal: written }] };
    const others = { $filter: { input: { $objectToArray: '$$ROOT' }, cond: { $not: isWritten } } };
    const stages = [{ $replaceWith: { $arrayToObject: others } }, { $match: { $expr: { $ne: ['$$ROOT', {}] } } }];
    for await (const document of collection.aggregate(stages)) {
      stored.settings.signal?.throwIfAborted();
      const path = findIn(document, [], fields);
      if (path) return [`the field ${quote(path)}, which operationType: update keeps. Remove it, and resync again`];
    }
    return [];
  });
}
