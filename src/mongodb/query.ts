import { BSON, type Document, type Hint } from 'mongodb';
import type { Fields } from '../support/objects.js';
import { pipelineOf } from './stages.js';

/** A place in one member's order of a collection, as the base64 of the server's own token. */
export type ScanToken = string;

export interface Query {
  readonly filter: Fields;
  readonly sort?: Readonly<Record<string, 1 | -1>>;
  readonly skip?: number;
  readonly limit?: number;
  readonly projection?: Fields;
  /** The ends of a scan of the hinted index. */
  readonly min?: object;
  readonly max?: object;
  /** Aggregation stages that follow the filter. They rule out the six keys above. */
  readonly stages?: readonly Fields[];
  readonly hint?: Hint;
  readonly batchSize?: number;
  readonly allowDiskUse?: boolean;
  /** Goes first under `maxBytesPerSecond`. */
  readonly isUrgent?: boolean;
  /**
   * Scans the collection, from its start or after a token. Each reply then has the token that follows it. Not for use
   * with a user's `stages`: asked for the tokens of a pipeline with `$lookup`, MongoDB 8.0.23 aborts.
   */
  readonly natural?: { readonly after?: ScanToken | undefined };
  /** Reads a snapshot of its own, so that no write can move a document past the cursor. */
  readonly snapshot?: {
    /** The hint to go on with where the server gives no snapshot, or none that lasts. It may throw. */
    otherwise(): Hint | undefined;
  };
}

/** All of these filters. Each keeps its own keys, so that none can override another. */
export function allOf(...filters: (Fields | undefined)[]): Fields {
  const clauses = filters.filter((filter) => filter !== undefined && Object.keys(filter).length > 0) as Fields[];
  return clauses.length > 1 ? { $and: clauses } : (clauses[0] ?? {});
}

/** Some of its values may be undefined, so it is sent with `ignoreUndefined`. */
export function commandFor(collection: string, { stages, snapshot, natural, isUrgent, ...query }: Query): Document {
  const scan = natural && scanOptions(natural.after);
  if (!stages) return { find: collection, ...query, ...scan };
  const { filter, hint, allowDiskUse, batchSize } = query;
  return {
    aggregate: collection,
    pipeline: pipelineOf(filter, stages),
    cursor: { batchSize },
    hint,
    allowDiskUse,
    ...scan,
  };
}

/** The server's manual does not have these. Unlike `$_resumeAfter`, `$_startAt` goes on after a deleted document too. */
function scanOptions(after: ScanToken | undefined): Document {
  const $_startAt = after && BSON.deserialize(Buffer.from(after, 'base64'), { promoteLongs: false });
  return { hint: { $natural: 1 }, $_requestResumeToken: true, $_startAt };
}
