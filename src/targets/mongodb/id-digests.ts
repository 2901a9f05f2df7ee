import { Digest } from '../../bson/digest.js';
import type { RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { Tag } from '../../bson/tags.js';
import { valueKey } from '../../bson/value-key.js';
import type { Span } from '../../bson/values.js';
import { digestOf } from '../digest-set.js';

const digest = new Digest();

/** A number for each `_id` of a request, sorted. Ids that the server holds equal without a collation get the same. */
export function idDigestsOf({ input, starts }: RawDocuments): Float64Array {
  const digests = new Float64Array(starts.length);
  let count = 0;
  for (let row = 0; row < starts.length; row++) {
    const id = input.field(starts[row], '_id');
    if (id) digests[count++] = digestOfId(input, id);
  }
  return digests.subarray(0, count).sort();
}

/** Whether two requests may have an id in common. */
export function mayShareId(a: Float64Array, b: Float64Array): boolean {
  for (let i = 0, j = 0; i < a.length && j < b.length;) {
    if (a[i] === b[j]) return true;
    if (a[i] < b[j]) i++;
    else j++;
  }
  return false;
}

function digestOfId(input: BsonInput, id: Span): number {
  switch (id.tag) {
    case Tag.Int32:
      return input.view.getInt32(id.at, true);
    case Tag.Int64:
      return Number(input.view.getBigInt64(id.at, true));
    // NaN would equal nothing.
    case Tag.Double:
      return input.view.getFloat64(id.at, true) || 0;
    case Tag.Decimal:
      return Number(valueKey(input, id).slice(1)) || 0;
    case Tag.Document:
      return asNumber(...digestOf(valueKey(input, id)));
    default:
      digest.ofBytes(input, id.at, id.end);
      return asNumber(digest.high, digest.low);
  }
}

/** 53 bits, which a double holds exactly. */
function asNumber(high: number, low: number): number {
  return (high >>> 11) * 2 ** 32 + (low >>> 0);
}
