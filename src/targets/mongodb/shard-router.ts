import type { RawDocuments } from '../../bson/documents.js';
import { Tag } from '../../bson/tags.js';
import type { Span } from '../../bson/values.js';
import { indexesOf } from '../../mongodb/catalog.js';
import { isPlainName } from '../../mongodb/paths.js';
import type { Sharding } from '../../mongodb/sharding.js';
import type { Source } from '../../mongodb/source.js';
import { idKeyOf, storedDocuments, type StoredDocument } from './id-keys.js';
import { RefusedRow } from './refused-row.js';
import { idSpansOf, isById, type Matching, type ShardKeyValue } from './statements.js';

const NULL: Span = { tag: Tag.Null, at: 0, end: 0 };
const OR_ADD_KEY = 'or add the shard key to idFieldList.';

/**
 * Finds the documents of rows in a collection whose shard key is not among the id fields. The server needs that key to
 * update a document, and keeps an `_id` unique only within a shard.
 */
export class ShardRouter {
  private constructor(
    private readonly collection: Source,
    private readonly matching: Matching,
    private readonly paths: readonly string[],
  ) {}

  /** Undefined without shards, or where the id leads to the shard by itself. */
  static async of(
    collection: Source,
    sharding: Sharding | undefined,
    matching: Matching,
  ): Promise<ShardRouter | undefined> {
    if (!sharding) return undefined;
    const { key } = sharding;
    // A shard key has an index, so where it is hidden, all indexed fields stand in for it.
    const paths = key ?? (await indexesOf(collection)).flatMap((index) => Object.keys(index.key));
    const others = paths.filter(
      (path) => path.split('.').every(isPlainName) && !matching.idFields.includes(path) && (key || path !== '_id'),
    );
    if (others.length === 0 && (key || isById(matching))) return undefined;
    const needed = new Set([...others, '_id'].filter((path) => !matching.idFields.includes(path)));
    // A move between shards is answered before both have applied it, and only a read after a cluster time waits for that.
    await collection.synchronize();
    return new ShardRouter(collection, matching, [...needed]);
  }

  /** Cuts a request before each repeated id, since a row has to find what the one before it wrote. */
  *piecesOf({ input, starts }: RawDocuments): Generator<RawDocuments> {
    const keys = new Set<string | undefined>();
    let first = 0;
    for (const [index, start] of starts.entries()) {
      idSpansOf(input, start, this.matching);
      const key = idKeyOf(input, start, this.matching.idFields);
      if (key !== undefined && keys.has(key)) {
        yield { input, starts: starts.slice(first, index) };
        keys.clear();
        first = index;
      }
      keys.add(key);
    }
    yield { input, starts: starts.slice(first) };
  }

  /** The shard key of each row's document, by the row's offset. A row without a document has no entry. */
  async locate(piece: RawDocuments): Promise<Map<number, readonly ShardKeyValue[]>> {
    const { idFields } = this.matching;
    const rows = new Map(piece.starts.map((start) => [idKeyOf(piece.input, start, idFields), start]));
    const found = new Map<number, readonly ShardKeyValue[]>();
    for await (const stored of storedDocuments(this.collection, piece, idFields, [...idFields, ...this.paths])) {
      const start = stored.key === undefined ? undefined : rows.get(stored.key);
      if (start === undefined) {
        const fault =
          'it or a row after it matches a document whose id is not the same, through a collation or an array';
        throw new RefusedRow(piece.starts[0], fault, `Make the ids agree, ${OR_ADD_KEY}`);
      }
      if (found.has(start) && isById(this.matching))
        throw new RefusedRow(start, 'two shards hold a document with that _id', `Remove one of them, ${OR_ADD_KEY}`);
      const values = this.paths.flatMap((path) => shardKeyValueOf(stored, path));
      found.set(start, values);
    }
    return found;
  }
}

/** None for a path through an array, which cannot be part of a shard key. A missing field is found by null. */
function shardKeyValueOf({ input, start }: StoredDocument, path: string): ShardKeyValue[] {
  let span: Span = { tag: Tag.Document, at: start, end: start };
  for (const step of path.split('.')) {
    span = (span.tag === Tag.Document && input.field(span.at, step)) || NULL;
    if (span.tag === Tag.Array || span.tag === Tag.Undefined) return [];
  }
  return [{ path, input, span }];
}
