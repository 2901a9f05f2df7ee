import { serializeValue } from '../../bson/serialize.js';
import { filterForIds, groupsOf, type IdKey } from '../../bson/ids.js';
import type { Source } from '../../mongodb/source.js';
import type { WriteKind } from '../../mongodb/write-channel.js';
import type { Fields } from '../../support/objects.js';
import { DELETED_AT } from '../options.js';

/** A statement that deletes or marks the documents of many ids. Sending it twice does no harm. */
export interface Removal {
  readonly kind: WriteKind;
  readonly statement: Uint8Array;
  /** Whether a document is left, so that the statement has to be sent again. */
  hasMissed?(): Promise<boolean>;
}

export function statementOf(fields: Fields | Map<string, unknown>): Uint8Array {
  const { input, at, end } = serializeValue(fields);
  return input.bytes.subarray(at, end);
}

/** `sharded` is the target if it has shards. A statement for many documents can miss those of a chunk that moves. */
export function* removalsOf(ids: readonly IdKey[], marks: boolean, sharded: Source | undefined): Generator<Removal> {
  for (const group of groupsOf(ids)) {
    const q = { ...filterForIds(group), ...(marks && { [DELETED_AT]: null }) };
    yield {
      kind: marks ? 'update' : 'delete',
      statement: statementOf(marks ? { q, u: { $currentDate: { [DELETED_AT]: true } }, multi: true } : { q, limit: 0 }),
      hasMissed: sharded && (async () => (await sharded.first({ filter: q, projection: { _id: 1 } })) !== undefined),
    };
  }
}
