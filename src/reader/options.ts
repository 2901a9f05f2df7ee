import { is, Optional, parseOptions } from '../support/options.js';

export class ReadOptionRules {
  /** The most rows in a record batch. */
  @Optional(is.integer(1))
  batchSize: number = 16_384;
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
