import { randomInt } from 'node:crypto';
import { Double, Long, ObjectId, UUID, type Document } from 'mongodb';
import { equalForms, keyAt, keyOfDocument, valuesOf, type IdKey } from '../../bson/ids.js';
import { serializeValue } from '../../bson/serialize.js';
import { readOrdered } from '../../bson/values.js';
import { indexesOf } from '../../mongodb/catalog.js';
import { isForbidden } from '../../mongodb/driver-errors.js';
import type { Source } from '../../mongodb/source.js';
import type { WriteChannel, WriteFault } from '../../mongodb/write-channel.js';
import type { Fields } from '../../support/objects.js';
import { documentAt } from './differences.js';
import type { DocumentRef } from './id-keys.js';
import { uniqueIndexOf } from './refused-row.js';
import { statementOf } from './removals.js';
import type { Matching } from './statements.js';

/** A row that a unique index has refused. */
export interface Clash extends DocumentRef {
  readonly fault: WriteFault;
}

/** The document that has the value which a row needs. */
export interface Holder {
  readonly id: IdKey;
  readonly index: Document;
  /** Matches it for as long as it has the value. */
  readonly filter: Fields;
  /** The value, by the paths of the index. */
  readonly values: Document;
}

/** The values that an index takes from a path. */
function valuesAt(value: unknown, steps: readonly string[]): unknown[] {
  if (Array.isArray(value)) return value.flatMap((each) => valuesAt(each, steps));
  if (steps.length === 0) return [value ?? null];
  return value instanceof Map ? valuesAt(value.get(steps[0]), steps.slice(1)) : [null];
}

/** Values that no document is likely to have, of the type that a validator may expect in place of `value`. */
function placeholdersFor(value: unknown): unknown[] {
  const number = -randomInt(2 ** 30, 2 ** 31);
  if (typeof value === 'number' || value instanceof Long) return [number, Long.fromNumber(number), new Double(number)];
  if (value instanceof ObjectId) return [new ObjectId()];
  // Far ahead, so that it does not expire.
  if (value instanceof Date) return [new Date(randomInt(2 ** 46, 2 ** 47))];
  return [`tidemark-${new ObjectId()}@placeholder.invalid`, new UUID()];
}

/** Finds the documents that keep rows out of a collection, and can take a value from one. */
export class Holders {
  private indexes: Promise<Document[]> | undefined;

  constructor(
    private readonly stored: Source,
    private readonly channel: WriteChannel,
    private readonly matching: Matching,
  ) {}

  /** Undefined if the value is free by now, or this user may not look. */
  async find({ input, start, fault }: Clash): Promise<Holder | undefined> {
    const { stored } = this;
    const indexes = await (this.indexes ??= indexesOf(stored));
    const index = indexes.find(({ name }) => name === uniqueIndexOf(fault));
    const values = fault.keyValue;
    if (!index || !values) return undefined;
    const row = readOrdered(input, documentAt(input, start)) as Map<string, unknown>;
    const paths = Object.keys(index.key);
    const conditionOn = (path: string): Fields => {
      const steps = path.split('.');
      // The server reports an empty array as undefined, and under a collation a sort key in place of a text.
      if (values[path] === undefined) return { $eq: [] };
      return index.collation && row.has(steps[0]) ? { $in: valuesAt(row, steps) } : { $eq: values[path] };
    };
    const conditions = [
      ...paths.map((path) => ({ [path]: conditionOn(path) })),
      ...(index.sparse ? [{ $or: paths.map((path) => ({ [path]: { $exists: true } })) }] : []),
      index.partialFilterExpression ?? {},
    ];
    const filter = { $and: conditions };
    const find = { find: stored.collection, filter, projection: { _id: 1 }, limit: 2, collation: collationOf(index) };
    const reply = await stored.command(find).catch((error) => (isForbidden(error) ? undefined : Promise.reject(error)));
    const [own] = equalForms([keyOfDocument(input, start)]);
    const ids = (reply?.cursor.firstBatch ?? []).map(({ _id }: Document) => keyOf(_id)) as IdKey[];
    const id = ids.find((each) => equalForms([each])[0] !== own);
    return id === undefined ? undefined : { id, index, filter, values };
  }

  /**
   * Frees a holder's value until `row`, its new version, is written. The server checks an index after each document, also
   * in a transaction, so there is no other way to swap two values. Nothing changes if the collection refuses all ways.
   */
  async release({ id, index, filter, values }: Holder, row: DocumentRef): Promise<void> {
    const { channel, matching } = this;
    const target = { q: { ...filter, _id: { $eq: valuesOf([id])[0] } }, collation: collationOf(index) };
    const isRewritten = (name: string): boolean =>
      matching.operation === 'replace' || !!matching.mirrored?.includes(name) || !!row.input.field(row.start, name);
    // A shard key, which cannot simply change, is at the start of the index.
    for (const path of Object.keys(index.key).reverse()) {
      const [name, ...inner] = path.split('.');
      if (name === '_id' || !isRewritten(name)) continue;
      for (const value of placeholdersFor(values[path])) {
        const inArray = [inner.reduceRight((rest: unknown, step) => ({ [step]: rest }), value)];
        for (const $set of [{ [path]: value }, { [name]: inArray }]) {
          const { writeErrors } = await channel.send('update', statementOf({ ...target, u: { $set } }));
          if (!writeErrors) return;
        }
      }
    }
    // A replacement would keep nothing of the document anyway.
    if (matching.operation === 'replace') await channel.send('delete', statementOf({ ...target, limit: 1 }));
  }
}

/** An index without one compares bytes, whatever its collection does. */
function collationOf({ collation }: Document): Document {
  return collation ?? { locale: 'simple' };
}

function keyOf(id: unknown): IdKey {
  const value = serializeValue(id);
  return keyAt(value.input, value);
}
