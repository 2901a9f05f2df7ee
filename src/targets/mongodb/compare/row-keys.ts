import { Digest, type FieldTest } from '../../../bson/digest.js';
import { idOf, spanAt } from '../../../bson/documents.js';
import { BsonOutput, encodeName } from '../../../bson/output.js';
import { Tag } from '../../../bson/tags.js';
import { valueKey } from '../../../bson/value-key.js';
import { documentsWithIds, keyAt, type IdKey } from '../../../bson/ids.js';
import type { RowName } from '../../comparison.js';
import type { DocumentRef } from '../id-keys.js';
import type { Rules } from './rules.js';

/** No key of an id starts so. */
const BY_CONTENT = '=';
const digest = new Digest();

export const isNotId: FieldTest = ({ view }, nameAt, at) =>
  at - nameAt !== 4 || view.getInt32(nameAt, true) !== 0x0064695f;

/** The key of a row that has no id. The `_id` that the server gave it is left out. */
export function contentKey({ input, start }: DocumentRef, { reorders }: Rules): string {
  digest.ofDocument(input, start, reorders, isNotId);
  return BY_CONTENT + digest.toString();
}

export function isContentKey(key: string): boolean {
  return key.startsWith(BY_CONTENT);
}

/** Where several rows under one key are wrong, a number tells them apart. */
export function numbered(key: string, index: number): string {
  return `${key}#${index}`;
}

function withoutNumber(key: string): string {
  return key.slice(0, key.lastIndexOf('#'));
}

export function nameOf(key: string, { input, start }: DocumentRef, idFields: readonly string[]): RowName {
  if (isContentKey(withoutNumber(key))) return { key, idKey: undefined, id: idOf(input, start) };
  const spans = idFields.map((path) => spanAt(input, start, path.split('.'))!);
  if (spans.length === 1) return { key, idKey: keyAt(input, spans[0]), id: idOf(input, start, idFields[0]) };
  const output = new BsonOutput();
  output.beginDocument();
  for (const [i, { tag, at, end }] of spans.entries()) {
    output.element(tag, encodeName(idFields[i]));
    output.copy(input.bytes, at, end);
  }
  output.endDocument(0);
  const idKey = keyAt(output.toInput(), { tag: Tag.Document, at: 0, end: output.length });
  return { key, idKey, id: Object.fromEntries(idFields.map((path) => [path, idOf(input, start, path)])) };
}

/** The rows that a comparison is confined to. */
export class RowSelection {
  /** The values of their first id field. Undefined unless all have one. */
  readonly ids: IdKey[] | undefined;
  readonly hasContentKeys: boolean;
  /** The key that each was named by, under that key and under the source's spelling of its id. */
  private readonly keys = new Map<string, string>();

  constructor(names: readonly RowName[], { idFields }: Rules) {
    const ids: IdKey[] = [];
    const { input, starts } = documentsWithIds(names.flatMap(({ idKey }) => idKey ?? []));
    for (const name of names) {
      const key = withoutNumber(name.key);
      this.keys.set(key, key);
      if (name.idKey === undefined) continue;
      const id = input.field(starts[ids.length], '_id')!;
      const parts = idFields.length > 1 ? input.elements(id.at) : [id];
      const spelt = parts.length > 1 ? JSON.stringify(parts.map((part) => valueKey(input, part))) : valueKey(input, id);
      if (!this.keys.has(spelt)) this.keys.set(spelt, key);
      ids.push(keyAt(input, parts[0]));
    }
    this.hasContentKeys = ids.length < names.length;
    this.ids = this.hasContentKeys ? undefined : ids;
  }

  /** Undefined for a key that is not wanted. */
  knownAs(key: string): string | undefined {
    return this.keys.get(key);
  }
}
