import { BSONRegExp } from 'mongodb';
import { serializeValue } from '../../bson/serialize.js';
import { filterForIds, groupsOf, valuesOf, type IdKey } from '../../bson/ids.js';
import type { Source } from '../../mongodb/source.js';
import type { WriteKind } from '../../mongodb/write-channel.js';
import type { Fields } from '../../support/objects.js';
import { DELETED_AT } from '../options.js';

/** A request that deletes or marks the documents of many ids. */
export interface Removal {
  readonly kind: WriteKind;
  readonly statements: Uint8Array;
  /** Whether a statement takes many documents, which rules out a retryable write. */
  readonly isMulti?: boolean;
  /** Whether a document is left, so that the request has to be sent again. */
  hasMissed?(): Promise<boolean>;
}

export function statementOf(fields: Fields | Map<string, unknown>): Uint8Array {
  const { input, at, end } = serializeValue(fields);
  return input.bytes.subarray(at, end);
}

/** A document or a regex is compared as a value. Other values keep the server's short cut for `_id`. */
function exactly(id: unknown): unknown {
  return id instanceof Map || id instanceof BSONRegExp || id instanceof RegExp ? { $eq: id } : id;
}

/** Each id has a statement of its own, as a retryable write needs. `sharded` is the target if shards may repeat an id. */
export function* removalsOf(ids: readonly IdKey[], marks: boolean, sharded: Source | undefined): Generator<Removal> {
  const unmarked = marks && { [DELETED_AT]: null };
  const action = marks ? { u: { $currentDate: { [DELETED_AT]: true } } } : { limit: 1 };
  for (const group of groupsOf(ids)) {
    const statements = valuesOf(group).map((id) => statementOf({ q: { _id: exactly(id), ...unmarked }, ...action }));
    const left = sharded && { filter: { ...filterForIds(group), ...unmarked }, projection: { _id: 1 } };
    yield {
      kind: marks ? 'update' : 'delete',
      statements: Buffer.concat(statements),
      hasMissed: left && (async () => (await sharded.first(left)) !== undefined),
    };
  }
}

/** A time series may repeat an id, and takes no retryable delete. */
export function removalFromSeries(ids: readonly IdKey[]): Removal {
  return { kind: 'delete', statements: statementOf({ q: filterForIds(ids), limit: 0 }), isMulti: true };
}
