import type { RawDocuments } from '../../../bson/documents.js';
import { describeCollection, type CollectionInfo } from '../../../mongodb/catalog.js';
import type { Source } from '../../../mongodb/source.js';
import { checkChangeRules } from '../../change-rules.js';
import type { ComparisonTerms } from '../../comparison.js';
import type { Batches } from '../../destination.js';
import { hasStoredIds } from '../../driver/id-risks.js';
import { readerOf } from '../../driver/origin.js';
import { mayHoldText } from '../../id-types.js';
import { overwrites } from '../../if-exists.js';
import { DELETED_AT } from '../../options.js';
import type { Rereading } from '../blocked-rows.js';
import { checkIdFields, matchingFor, mirroringFor, storedNames } from '../matching.js';
import type { WriteSettings } from '../options.js';
import { requestsOf } from '../requests.js';
import type { Matching } from '../statements.js';

const ROWS_AT_A_TIME = 4096;

/** What the writer would do with the source's rows, and so what its documents must be like. */
export interface Rules {
  /** Reads the collection. */
  readonly stored: Source;
  readonly existing: CollectionInfo | undefined;
  /** Undefined where each row is inserted, so that an id may stand for many documents. */
  readonly matching: Matching | undefined;
  /** None where only its content tells a row from another. */
  readonly idFields: readonly string[];
  /** Set where the writer keeps a document's other fields: the fields of the schema. */
  readonly written: readonly string[] | undefined;
  /** With `written`, the fields that a document must lack if its row does. */
  readonly unset: readonly string[];
  /** Whether the last of the rows with one id is the one to stay. */
  readonly ordered: boolean;
  readonly hasMarks: boolean;
  /** A time series keeps no order of fields, at any depth. */
  readonly reorders: boolean;
  /** Whether a row may match a document that spells its id in another way. */
  readonly isCollated: boolean;
  /** For a repair. */
  readonly rereading: Rereading | undefined;
  /** Reads the source, and gives its rows as the writer would send them. */
  rows(): AsyncGenerator<RawDocuments>;
}

export async function rulesFor(
  batches: Batches,
  stored: Source,
  options: WriteSettings,
  { followsChanges }: ComparisonTerms,
): Promise<Rules> {
  const { schema } = batches;
  if (followsChanges) checkChangeRules(options, stored.collection, schema);
  const existing = await describeCollection(stored.connection, stored.collection);
  const reorders = existing?.type === 'timeseries';
  const isOverwrite = overwrites(options.ifExists);
  const usual = matchingFor(schema, options, existing);
  if (usual) checkIdFields(schema, options, stored.collection);
  const matching =
    usual && (followsChanges ? mirroringFor(schema, options) : { ...usual, upsert: usual.upsert || isOverwrite });
  const names = storedNames(schema);
  const idFields = matching?.idFields ?? options.idFields ?? (schema.idType ? ['_id'] : []);
  const origin = !followsChanges && options.ignoreNullValues ? await readerOf(batches.source)?.origin?.() : undefined;
  const keepsNullId = followsChanges || (origin !== undefined && hasStoredIds(origin));
  const encode: Rereading['encode'] = (rows) => requestsOf(rows, { ...options, keepsNullId });
  return {
    stored,
    existing,
    matching,
    idFields,
    written: matching?.operation === 'update' ? names : undefined,
    unset: matching?.mirrored ?? [],
    ordered: options.ordered ?? true,
    hasMarks: options.onDelete === 'mark' && !names.includes(DELETED_AT),
    reorders,
    isCollated: matching !== undefined && existing?.options?.collation !== undefined && mayHoldText(schema, idFields),
    rereading: batches.reread && { reread: batches.reread, encode, hasRival: true },
    rows: () => requestsOf(batches, { ...options, keepsNullId, maxBatchSize: ROWS_AT_A_TIME }),
  };
}
