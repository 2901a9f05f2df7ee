import { documentEnd, type RawDocuments } from '../bson/documents.js';
import { Tag } from '../bson/tags.js';
import type { Mask } from '../masks/mask.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { Observed, RESCUED_NAME, schemaFor } from '../schema/infer.js';
import { Schema } from '../schema/schema.js';
import { PLACEHOLDER, t } from '../schema/t.js';
import { withUnsampled } from '../schema/unsampled.js';
import type { Fields } from '../support/objects.js';
import { is, Optional } from '../support/options.js';
import { plural, printable } from '../support/text.js';
import type { Audience } from '../support/wording.js';
import type { Pipeline } from './pipeline.js';
import { sampleOf } from './sample.js';
import { warnIfMissing } from './scan.js';
import { validatorOf } from './validator.js';

export class InferRules {
  /** How many documents to look at. A collection that has no more is read whole. */
  @Optional(is.integer(1, 2 ** 30))
  sampleSize: number = 10_000;

  /** Whether a document with many keys, whose values share a type, becomes a map. */
  @Optional(is.boolean)
  mapTypes: boolean = true;

  /** How many distinct keys make a map. Unless it is named: 250, or fewer that rarely repeat. */
  @Optional(is.integer(1))
  mapMinKeys?: number;

  /** Adds the field `_rescued`, of the type `t.rescued()`. */
  @Optional(is.boolean)
  rescue: boolean = false;

  /** Infers from the output of these stages. */
  @Optional(is.anything)
  pipeline?: Pipeline;
}

export type InferOptions = Partial<InferRules>;

/** The replies are added to `kept`, for a caller that would else query again. */
export async function observe(
  source: Source,
  queries: readonly Query[],
  kept?: RawDocuments[],
  mask?: Mask,
): Promise<Observed> {
  const root = new Observed();
  for (const query of queries) {
    for await (const stored of source.replies(query)) {
      const reply = mask?.apply(stored) ?? stored;
      const { input, starts } = reply;
      for (const at of starts) root.add(input, { tag: Tag.Document, at, end: documentEnd(input, at) });
      kept?.push(reply);
    }
  }
  return root;
}

/** `isImplicit` says that the user did not ask for the schema, and will not review it. */
export async function inferSchema(
  source: Source,
  stages: readonly Fields[],
  rules: InferRules,
  isImplicit: boolean = false,
): Promise<Schema<Fields>> {
  const { collection, connection } = source;
  const { sampleSize } = rules;
  const { queries, isSample } = await sampleOf(source, stages, sampleSize);
  if (isSample) {
    const message = ({ isJob }: Audience): string => {
      const [rescue, size] = isJob ? ['--rescue', '--sample-size'] : ['rescue', 'sampleSize'];
      const outcome = rules.rescue
        ? `a document with other fields or types will be rescued. Raise ${size} to see more`
        : `a field that only others have is not read. ${isImplicit ? 'Pass dfSchema' : `Infer with ${rescue}`}, or raise ${size}`;
      return `${printable(collection)}: the schema is inferred from a sample of ${plural(sampleSize, 'document')}, so ${outcome}.`;
    };
    connection.logger.warn(message, 'schemaSampled', { collection, sampleSize });
  }
  const root = await observe(source, queries);
  // An implicit schema ignores the validator, so that the read does not fail on documents that break it.
  const validator = isImplicit ? undefined : await validatorOf(source, stages);
  if (root.count === 0) {
    await warnIfMissing(source);
    const outcome = validator
      ? 'has _id and the fields of its validator'
      : 'has only _id. Check the name, or declare the schema';
    const message = `${printable(collection)} gave no documents to infer from, so the schema ${outcome}.`;
    connection.logger.warn(message, 'sourceEmpty', { collection });
  }
  const sampled =
    root.count > 0
      ? schemaFor(root, { ...rules, isSample })
      : t.struct({ _id: PLACEHOLDER, ...(rules.rescue && { _rescued: t.rescued() }) });
  if (!validator) return sampled as Schema<Fields>;
  const fields = withUnsampled(sampled.fields, root, validator, rules.rescue ? ['_id', RESCUED_NAME] : ['_id']);
  return new Schema(
    fields.sort((a, b) => Number(a.type.isRescued) - Number(b.type.isRescued)),
  ).exact() as Schema<Fields>;
}
