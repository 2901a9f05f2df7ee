import type { RawDocuments } from '../../bson/documents.js';
import { describeCollection, indexesOf } from '../../mongodb/catalog.js';
import type { Source } from '../../mongodb/source.js';
import { keepsId } from '../../mongodb/stages.js';
import type { Schema } from '../../schema/schema.js';
import { MIB } from '../../support/limits.js';
import { mayHoldText } from '../id-types.js';
import type { Origin } from '../driver/origin.js';
import { USUAL_BATCH_SIZE, type WriteSettings } from './options.js';
import { isById, type Matching } from './statements.js';

/** A shorter write would gain nothing, so its target is not inspected. */
const WARM_UP = { rows: 2048, bytes: 8 * MIB };
const MAX_ROWS = 8192;
/** About how long a request should take, so that progress and a signal stay prompt on a slow server. */
const REQUEST_MS = 1000;

/** Speeds up a long copy with larger and overlapping requests, unless the user has set `maxBatchSize` or `ordered`. */
export class RequestTuner {
  /** Whether requests that share no id may be on their way together. */
  overlaps = false;
  private size = USUAL_BATCH_SIZE;
  private rows = 0;
  private bytes = 0;
  private hasLooked = false;

  constructor(
    private readonly options: WriteSettings,
    private readonly schema: Schema,
  ) {}

  /** The most rows in the next request. */
  get batchSize(): number {
    return this.options.maxBatchSize ?? this.size;
  }

  /** For each request that has been written. */
  async note({ input, starts }: RawDocuments, milliseconds: number, collection: Source): Promise<void> {
    this.rows += starts.length;
    this.bytes += input.bytes.length;
    if (this.rows < WARM_UP.rows && this.bytes < WARM_UP.bytes) return;
    const fitting = Math.floor((starts.length * REQUEST_MS) / milliseconds);
    this.size = Math.max(USUAL_BATCH_SIZE, Math.min(MAX_ROWS, fitting));
    if (this.hasLooked || this.options.ordered !== undefined) return;
    this.hasLooked = true;
    this.overlaps = await takesAnyOrder(collection, this.schema).catch(() => false);
  }
}

/** Whether the rows come from a collection, in no order that the user has asked for. */
export function hasNoOrder({ named, query }: Origin): boolean {
  return named?.type === 'collection' && !named.options?.capped && !query?.hint && (query?.stages ?? []).every(keepsId);
}

/** For rows in no order. Undefined where large requests would be slow or too large. */
export function tunerFor(
  schema: Schema,
  matching: Matching | undefined,
  options: WriteSettings,
): RequestTuner | undefined {
  // A statement that unsets the fields that its row lacks can be many times as large as the row.
  const isCheap = !matching || (isById(matching) && !(matching.mirrored && matching.operation === 'update'));
  return isCheap ? new RequestTuner(options, schema) : undefined;
}

/** Whether rows with different ids cannot affect each other there. False where this user cannot tell. */
async function takesAnyOrder(collection: Source, schema: Schema): Promise<boolean> {
  const [found, isUnconstrained] = await Promise.all([
    describeCollection(collection.connection, collection.collection),
    hasNoUniqueIndex(collection),
  ]);
  if (found?.type !== 'collection' || !found.options || found.options.capped) return false;
  // A rescued document may bring an id of any type.
  if (found.options.collation && (schema.rescuedColumn >= 0 || mayHoldText(schema, ['_id']))) return false;
  return isUnconstrained;
}

/** Apart from that of `_id`. False for a user who may not list the indexes. */
export async function hasNoUniqueIndex(collection: Source): Promise<boolean> {
  const indexes = await indexesOf(collection);
  return indexes.length > 0 && !indexes.some(({ unique, clustered }) => unique && !clustered);
}
