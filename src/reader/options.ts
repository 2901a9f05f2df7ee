import type { Mask } from '../masks/mask.js';
import type { Mode, UnknownFields } from '../batch/batch-decoder.js';
import type { FrameStats } from '../batch/frame-source.js';
import { markIsAtStake } from '../block/scope.js';
import type { Connection } from '../mongodb/connection.js';
import { DEFAULT_MAX_RETRIES } from '../mongodb/retries.js';
import { atLeastMajority, Source } from '../mongodb/source.js';
import { isPartitioner, type Partitioner } from '../partition/partitioner.js';
import { SamplePartitioner } from '../partition/sample.js';
import type { MismatchFacts } from '../support/errors.js';
import { MIB } from '../support/limits.js';
import { inOption, is, Optional, parseOptions, specOf } from '../support/options.js';
import { isReadConcern, parseReadPreference, ReadPreferenceRules } from './read-preference.js';
import type { ReadConcernOption, ReadPreferenceOption } from './read-preference.js';
import type { SchemaWatch } from './scan-types.js';

/** A value that a lenient mode has nulled or dropped. */
export interface Malformed extends MismatchFacts {
  /** The whole document, as the driver would give it. */
  readonly document: Record<string, unknown>;
}

/** How far a read has come. */
export interface ReadProgress extends FrameStats {
  /** About how many rows there will be. Undefined for a view, a time series, or a pipeline that may change their number. */
  readonly estimatedTotal: number | undefined;
}

export class ReadOptionRules {
  /** The most rows in a record batch. Unless this or `maxBatchBytes` is named, large documents come in batches of about 2 MiB. */
  @Optional(is.integer(1))
  batchSize: number = 16_384;

  /** The most bytes of BSON in a batch, unless one document is larger. It also bounds what is read ahead. */
  @Optional(is.integer(1))
  maxBatchBytes: number = 16 * MIB;

  /** Cuts the read into partitions. Without this or `concurrency`, a whole collection is read by one scan where it can be. */
  @Optional(isPartitioner)
  partitioner: Partitioner = new SamplePartitioner();

  /** How many partitions are read at a time. */
  @Optional(is.integer(1, 64))
  concurrency: number = 2;

  /** A mode, or `{ mode, tags, maxStalenessSeconds }`. By default the connection's. */
  @Optional(is.anything, { ...specOf(ReadPreferenceRules), type: ['object', 'string'] })
  readPreference?: ReadPreferenceOption;

  /** By default the connection's. `snapshot` reads all partitions at one cluster time. */
  @Optional(isReadConcern)
  readConcern?: ReadConcernOption;

  /** Shown with each query in the server's log and profiler. */
  @Optional(is.anyText)
  comment?: string;

  /** The most time that the server may work on each query. */
  @Optional(is.integer(0))
  maxTimeMS?: number;

  /** How often in a row a query that breaks off is tried again. */
  @Optional(is.integer(0, 1000))
  maxRetries: number = DEFAULT_MAX_RETRIES;

  /** Stops the read and closes its cursors. It then throws the signal's reason. */
  @Optional(is.signal)
  signal?: AbortSignal;

  /** Called, and awaited, with each batch. */
  @Optional(is.function)
  onProgress?: (progress: Required<ReadProgress>) => unknown;

  /** What to do with a value that does not fit: throw, null the nearest nullable value (else drop the row), or drop the row. */
  @Optional(is.oneOf('failfast', 'permissive', 'dropMalformed'))
  mode: Mode = 'failfast';

  /** What to do with a field outside the schema, at any depth: leave it out, also warn of it, or throw. */
  @Optional(is.oneOf('ignore', 'warn', 'error'))
  unknownFields: UnknownFields = 'ignore';

  /** Called, and awaited, for each value that a lenient mode nulls or drops. */
  @Optional(is.function)
  onMalformed?: (malformed: Malformed) => unknown;

  /** Lets a pipeline's sorts and groups spill to the server's disk. */
  @Optional(is.boolean)
  allowDiskUse: boolean = false;

  /** How many documents `mongo.pipeline` infers its schema from. */
  @Optional(is.integer(1))
  sampleSize?: number;

  /** @internal Whether the user has named `batchSize` or `maxBatchBytes`. It is no option itself. */
  declare setsBatchLimits: boolean;

  /** @internal Whether the user has named `partitioner` or `concurrency`. */
  declare asksForPartitions: boolean;

  /** @internal Set by a stream that evolves, for each read whose scan has none. It is no option either. */
  declare watch?: SchemaWatch | undefined;

  /** @internal Set by a stream with `fields`, for all of its reads. */
  declare mask?: Mask | undefined;
}

/** A reader's `options`. */
export type ReadOptions = Partial<ReadOptionRules>;

export function parseReadOptions(given: unknown, owner: string): ReadOptionRules {
  const refused = {
    uri: 'Pass it to new MongoDB({ uri }).',
    database: 'Pass it to new MongoDB({ database }).',
    collection: 'Name the collection in the source of the DBReader.',
    pipeline: 'Pass it to the DBReader itself, beside source.',
    hint: 'Pass it to the DBReader itself, beside source.',
  };
  const options = inOption('options', () => parseOptions(ReadOptionRules, given, `${owner} options`, { refused }));
  if (options.readPreference !== undefined)
    inOption('options.readPreference', () => parseReadPreference(options.readPreference, owner));
  const { batchSize, maxBatchBytes, partitioner, concurrency } = (given ?? {}) as ReadOptions;
  options.setsBatchLimits = (batchSize ?? maxBatchBytes) !== undefined;
  options.asksForPartitions = (partitioner ?? concurrency) !== undefined;
  return options;
}

export function sourceFor(
  connection: Connection,
  collection: string,
  options: ReadOptions,
  backsMark: boolean = markIsAtStake(),
): Source {
  const { readPreference, readConcern, comment, maxTimeMS, maxRetries, signal } = options;
  const level = typeof readConcern === 'object' ? readConcern.level : readConcern;
  return new Source(connection, collection, {
    readPreference: readPreference && parseReadPreference(readPreference, 'DBReader'),
    readConcern: level && backsMark ? atLeastMajority(level) : level,
    backsMark,
    comment,
    maxTimeMS,
    maxRetries,
    signal,
  });
}
