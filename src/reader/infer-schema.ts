import { documentEnd } from '../bson/documents.js';
import { Tag } from '../bson/tags.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { Observed, schemaFor } from '../schema/infer.js';
import type { Schema } from '../schema/schema.js';
import { t } from '../schema/t.js';
import type { Fields } from '../support/objects.js';
import { is, Optional } from '../support/options.js';
import { plural, printable } from '../support/text.js';
import type { Pipeline } from './pipeline.js';
import { warnIfMissing } from './scan.js';

export class InferRules {
  /** How many documents to look at. */
  @Optional(is.integer(1, 2 ** 30))
  sampleSize: number = 1000;

  /** Whether a document with many keys, whose values share a type, becomes a map. */
  @Optional(is.boolean)
  mapTypes: boolean = true;

  /** How many distinct keys make a map. */
  @Optional(is.integer(1))
  mapMinKeys: number = 250;

  /** Infers from the output of these stages. */
  @Optional(is.anything)
  pipeline?: Pipeline;
}

export type InferOptions = Partial<InferRules>;

/** `isUnseen` says that the schema will be used without anyone looking at it. */
export async function inferSchema(
  source: Source,
  stages: readonly Fields[],
  rules: InferRules,
  isUnseen: boolean = false,
): Promise<Schema<Fields>> {
  const { sampleSize } = rules;
  const query = (...more: Fields[]): Query => ({ filter: {}, stages: [...stages, ...more], allowDiskUse: true });
  // $sample shuffles, and a collection that is read whole should give the same schema each time.
  const isWhole = (await source.count(query(), sampleSize + 1)) <= sampleSize;
  if (!isWhole && isUnseen) {
    source.connection.logger.warn(
      `${printable(source.collection)}: the schema is inferred from a sample of ${plural(sampleSize, 'document')}, so a field that only others have is not read. Pass dfSchema, or raise sampleSize.`,
    );
  }
  const root = new Observed();
  for await (const { input, starts } of source.replies(
    query(isWhole ? { $limit: sampleSize } : { $sample: { size: sampleSize } }),
  )) {
    for (const at of starts) root.add(input, { tag: Tag.Document, at, end: documentEnd(input, at) });
  }
  if (root.count > 0) return schemaFor(root, rules) as Schema<Fields>;
  await warnIfMissing(source);
  source.connection.logger.warn(
    `${printable(source.collection)} gave no documents to infer from, so the schema has only _id. Check the name, or declare the schema.`,
  );
  return t.struct({ _id: t.any() });
}
