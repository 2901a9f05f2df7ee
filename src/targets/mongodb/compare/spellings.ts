import type { RawDocuments } from '../../../bson/documents.js';
import type { Source } from '../../../mongodb/source.js';
import { idKeyOf, storedDocuments, type StoredDocument } from '../id-keys.js';

/** For each row whose document spells the id in another way, by its offset, that document with only its id fields. */
export async function otherSpellings(
  stored: Source,
  { input, starts }: RawDocuments,
  idFields: readonly string[],
): Promise<Map<number, StoredDocument>> {
  const spellings = new Map<number, StoredDocument>();
  const search = async (rows: readonly number[]): Promise<void> => {
    const found = new Map<string | undefined, StoredDocument>();
    for await (const each of storedDocuments(stored, { input, starts: rows }, idFields, idFields))
      found.set(each.key, each);
    const rest = rows.filter((start) => !found.has(idKeyOf(input, start, idFields)));
    if (found.size === 0 || rest.length === 0) return;
    if (rows.length === 1) return void spellings.set(rows[0], [...found.values()][0]);
    if (rest.length < rows.length) return search(rest);
    // Only the server can tell which row a document belongs to.
    for (const half of [rest.splice(0, rest.length >> 1), rest]) await search(half);
  };
  await search(starts);
  return spellings;
}
