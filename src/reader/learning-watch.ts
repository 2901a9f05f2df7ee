import { BatchDecoder } from '../batch/batch-decoder.js';
import { MAX_PATHS, mergeCounts, type PathCount } from '../batch/path-counts.js';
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
  /** For a target that stores documents: those that did not fit even what was learned from them. */
  readonly unfit = { documents: 0, paths: [] as PathCount[] };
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
    if (this.rules.storesDocuments) this.countUnfit(documents, scan);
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
    const { queries } = await prepare(scan, this.schema, options, {});
    let decoder = this.newDecoder(scan);
    for await (const stored of documentsOf(source, queries, options, scan.changes?.facts.scan)) {
      const documents = options.mask?.applyKeepingIds(stored, source.collection) ?? stored;
      const { schema } = this;
      decoder.decode(documents);
      if (decoder.misfits.length > 0) this.learn({ input: documents.input, starts: decoder.misfits });
      if (this.schema !== schema) decoder = this.newDecoder(scan);
      await scan.beforeBatch?.();
    }
  }

  private newDecoder({ source }: Scan): BatchDecoder<unknown> {
    return new BatchDecoder(this.schema, source.collection, 'dropMalformed', 'ignore', true);
  }

  private countUnfit(documents: RawDocuments, scan: Scan): void {
    const decoder = this.newDecoder(scan);
    decoder.decode(documents);
    this.unfit.documents += decoder.rescued.documents;
    this.unfit.paths = mergeCounts([...this.unfit.paths, ...decoder.rescued.entries()]).slice(0, MAX_PATHS);
  }

  private learn(documents: RawDocuments): void {
    this.learner ??= new SchemaLearner(this.before, this.rules.limits);
    for (const refusal of this.learner.learn(documents).refused) this.onRefusal?.(refusal);
  }
}
