import { BatchDecoder } from '../batch/batch-decoder.js';
import { SchemaLearner, type LearnLimits, type Refusal } from '../batch/schema-learner.js';
import type { RawDocuments } from '../bson/documents.js';
import type { Schema } from '../schema/schema.js';
import { StrategyError } from '../support/errors.js';
import { printable } from '../support/text.js';
import { documentsOf } from './documents.js';
import type { ReadOptionRules } from './options.js';
import { prepare } from './prepare.js';
import type { Scan, SchemaWatch, WatchedRead } from './scan-types.js';

export interface LearningRules {
  readonly limits: LearnLimits;
  /** Whether the target takes a rescued document like any other, and keeps the rows of a write that fails. */
  readonly storesDocuments: boolean;
}

/** Gives a read up at the first document that the schema can learn from. A read whose documents all fit costs nothing. */
export class LearningWatch implements SchemaWatch {
  givenUp: Scan | undefined;
  private learner: SchemaLearner | undefined;

  constructor(
    private readonly before: Schema,
    private readonly rules: LearningRules,
    private readonly onRefusal?: (refusal: Refusal) => void,
  ) {}

  get schema(): Schema {
    return this.learner?.schema ?? this.before;
  }

  get hasLearned(): boolean {
    return this.schema !== this.before;
  }

  onMisfits(documents: RawDocuments, { scan, hasGivenRows, losesRows }: WatchedRead): void {
    this.learn(documents);
    // Reading on gives such a target the same documents, and starting again would insert some twice.
    if (!this.hasLearned || (this.rules.storesDocuments && hasGivenRows && !losesRows)) return;
    this.givenUp = scan;
    const { collection } = scan.source;
    throw new StrategyError(`${printable(collection)} has outgrown its schema, and is to be read again.`, {
      reason: 'schemaOutgrown',
      facts: { collection },
    });
  }

  /** Learns from all documents of a scan, so that it is not given up once for each new field. */
  async survey(scan: Scan, options: ReadOptionRules): Promise<void> {
    const { source } = scan;
    const newDecoder = (): BatchDecoder<unknown> =>
      new BatchDecoder(this.schema, source.collection, 'dropMalformed', 'ignore', true);
    const { queries } = await prepare(scan, this.schema, options, {});
    let decoder = newDecoder();
    for await (const documents of documentsOf(source, queries, options, scan.changes?.facts.scan)) {
      const { schema } = this;
      decoder.decode(documents);
      if (decoder.misfits.length > 0) this.learn({ input: documents.input, starts: decoder.misfits });
      if (this.schema !== schema) decoder = newDecoder();
      await scan.beforeBatch?.();
    }
  }

  private learn(documents: RawDocuments): void {
    this.learner ??= new SchemaLearner(this.before, this.rules.limits);
    for (const refusal of this.learner.learn(documents).refused) this.onRefusal?.(refusal);
  }
}
