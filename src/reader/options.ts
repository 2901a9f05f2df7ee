import type { Mode } from '../batch/batch-decoder.js';
import { markIsAtStake } from '../hwm/scope.js';
import type { Connection } from '../mongodb/connection.js';
import { Source } from '../mongodb/source.js';
import type { MismatchFacts } from '../support/errors.js';
import { is, Optional, parseOptions } from '../support/options.js';

/** A value that a lenient mode has nulled or dropped. */
export interface Malformed extends MismatchFacts {
  /** The whole document, as the driver would give it. */
  readonly document: Record<string, unknown>;
}

export class ReadOptionRules {
  /** The most rows in a record batch. */
  @Optional(is.integer(1))
  batchSize: number = 16_384;

  /** What to do with a value that does not fit: throw, null the nearest nullable value (else drop the row), or drop the row. */
  @Optional(is.oneOf('failfast', 'permissive', 'dropMalformed'))
  mode: Mode = 'failfast';

  /** Called, and awaited, for each value that a lenient mode nulls or drops. */
  @Optional(is.function)
  onMalformed?: (malformed: Malformed) => unknown;

  /** Lets a pipeline's sorts and groups spill to the server's disk. */
  @Optional(is.boolean)
  allowDiskUse: boolean = false;

  /** How many documents `mongo.pipeline` infers its schema from. */
  @Optional(is.integer(1))
  sampleSize?: number;
}

/** A reader's `options`. */
export type ReadOptions = Partial<ReadOptionRules>;

export function parseReadOptions(given: unknown, owner: string): ReadOptionRules {
  return parseOptions(ReadOptionRules, given, `${owner} options`, {
    refused: {
      uri: 'Pass it to new MongoDB({ uri }).',
      database: 'Pass it to new MongoDB({ database }).',
      collection: 'Name the collection in the source of the DBReader.',
      pipeline: 'Pass it to the DBReader itself, beside source.',
      hint: 'Pass it to the DBReader itself, beside source.',
    },
  });
}

export function sourceFor(connection: Connection, collection: string, _options: ReadOptions): Source {
  return new Source(connection, collection, { readConcern: markIsAtStake() ? 'majority' : undefined });
}
