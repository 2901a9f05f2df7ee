import type { BsonInput } from '../../bson/input.js';
import { Tag } from '../../bson/tags.js';
import type { Span } from '../../bson/values.js';
import { valueKey } from '../../bson/value-key.js';

/** A value and the bytes that it lies in. */
export interface Located extends Span {
  readonly input: BsonInput;
}

export interface Difference {
  /** Without the positions in arrays. */
  readonly path: string;
  /** A `retyped` number is still equal, as 1 and 1.0 are. */
  readonly kind: 'lost' | 'nulled' | 'changed' | 'retyped';
}

export function documentAt(input: BsonInput, at: number): Located {
  return { input, tag: Tag.Document, at, end: at + input.view.getInt32(at, true) };
}

/** What has become of the parts of one value in another. Added fields and the order of fields do not count. */
export function* differences(before: Located, after: Located, skipsNulls = false, path = ''): Generator<Difference> {
  const isSameTag = before.tag === after.tag;
  if (isSameTag && before.input.bytes.compare(after.input.bytes, after.at, after.end, before.at, before.end) === 0)
    return;
  const isArray = before.tag === Tag.Array;
  if (!isSameTag || !(isArray || before.tag === Tag.Document)) {
    const isEqual = valueKey(before.input, before) === valueKey(after.input, after);
    return yield { path, kind: isEqual ? 'retyped' : after.tag === Tag.Null ? 'nulled' : 'changed' };
  }
  const kept = new Map(after.input.elements(after.at).map((field) => [after.input.name(field), field]));
  const fields = before.input.elements(before.at).filter(({ tag }) => !skipsNulls || tag !== Tag.Null);
  for (const [index, field] of fields.entries()) {
    const name = isArray ? String(index) : before.input.name(field);
    const inner = isArray ? path : path ? `${path}.${name}` : name;
    const match = kept.get(name);
    if (!match) yield { path: inner, kind: 'lost' };
    else yield* differences({ ...field, input: before.input }, { ...match, input: after.input }, skipsNulls, inner);
  }
}
