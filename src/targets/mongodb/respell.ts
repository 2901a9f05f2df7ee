import { documentsOfSequence, type RawDocuments } from '../../bson/documents.js';
import { readOrdered } from '../../bson/values.js';
import type { Source } from '../../mongodb/source.js';
import type { WriteChannel, WriteReply } from '../../mongodb/write-channel.js';
import { documentAt } from './differences.js';
import { idKeyOf, storedDocuments, type StoredDocument } from './id-keys.js';
import { statementOf } from './removals.js';

const ID = ['_id'];

/** The rows whose documents have the id in another spelling, such as "a" for "A". */
async function* misspelt(collection: Source, { input, starts }: RawDocuments): AsyncGenerator<number> {
  const own = new Map(starts.map((start) => [idKeyOf(input, start, ID), start]));
  let hasOtherSpelling = false;
  for await (const { key } of storedDocuments(collection, { input, starts }, ID, ID))
    hasOtherSpelling = !own.delete(key) || hasOtherSpelling;
  if (!hasOtherSpelling) return;
  if (starts.length === 1) return yield starts[0];
  // Only the server can tell which row a document belongs to.
  const rest = [...own.values()];
  for (const half of [rest.splice(0, rest.length >> 1), rest]) yield* misspelt(collection, { input, starts: half });
}

function withId({ input, start }: StoredDocument, id: unknown): Uint8Array {
  return statementOf((readOrdered(input, documentAt(input, start)) as Map<string, unknown>).set('_id', id));
}

/**
 * For a collection with a collation, gives documents the ids of their rows. The server matches the two, but lets no
 * update change a text in `_id`, so the document is deleted and inserted again.
 */
export async function respell(
  collection: Source,
  request: RawDocuments,
  channel: WriteChannel,
  insert: (documents: RawDocuments) => Promise<WriteReply>,
  check: (reply: WriteReply, row: RawDocuments) => void,
): Promise<void> {
  const { input } = request;
  for await (const start of misspelt(collection, request)) {
    const row = { input, starts: [start] };
    const id = readOrdered(input, input.field(start, '_id')!);
    for await (const stored of storedDocuments(collection, row, ID)) {
      check(await channel.send('delete', statementOf({ q: { _id: { $eq: id } }, limit: 1 })), row);
      check(await insert(documentsOfSequence(withId(stored, id))), row);
    }
  }
}
