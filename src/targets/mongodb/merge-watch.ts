import type { DataFrame } from '../../batch/data-frame.js';
import { isInPartition } from '../../block/scope.js';
import { idOf, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import type { CollectionInfo } from '../../mongodb/catalog.js';
import type { Source } from '../../mongodb/source.js';
import type { Schema } from '../../schema/schema.js';
import type { Logger } from '../../support/logger.js';
import { plural, printable, show } from '../../support/text.js';
import type { Origin } from '../origin.js';
import { DigestSet } from './digest-set.js';
import { idKeyOf, storedDocuments } from './id-keys.js';
import { foldsIds, idRiskOf, namedIdRiskOf, type IdRisk } from './id-risks.js';
import { isById, type Matching } from './statements.js';

export interface MergeRisks {
  readonly idFields: readonly string[];
  /** Finishes each warning. */
  readonly remedy: string;
  readonly repeats: IdRisk | undefined;
  readonly folds: boolean;
  /** Whether other writes bring the rest of the source to the same target. */
  readonly isPart: boolean;
}

/** Notices rows that are different in the source and become one document in the target. */
export class MergeWatch {
  private readonly seen = new DigestSet();
  private repeats = 0;
  private firstRepeat: string | undefined;
  private fold: string | undefined;
  private hasMatched = false;

  constructor(private readonly risks: MergeRisks) {}

  /** For each request that has been written. `hasMatched` is false if all of its rows were new. */
  async note(request: RawDocuments, collection: Source, hasMatched: boolean): Promise<void> {
    const { input, starts } = request;
    const { idFields } = this.risks;
    this.hasMatched ||= hasMatched;
    for (const start of this.risks.repeats ? starts : []) {
      const key = idKeyOf(input, start, idFields);
      if (key !== undefined && !this.seen.add(key) && this.repeats++ === 0)
        this.firstRepeat = showId(input, start, idFields);
    }
    if (this.risks.folds && hasMatched) this.fold ??= await findFold(request, collection, idFields);
  }

  async report(target: string, logger: Logger): Promise<void> {
    const { idFields, remedy, repeats: risk } = this.risks;
    const id = printable(idFields.join(' and '));
    const warn = (fault: string): void => logger.warn(`${printable(target)}: ${fault}. ${remedy}`);
    if (this.fold !== undefined)
      warn(`its collation holds ids equal that differ in the source, so several rows went into ${id} ${this.fold}`);
    if (!risk || !this.hasMatched) return;
    const fault = this.describe(risk, id);
    // A look that fails rules nothing out.
    if (fault && (!risk.isReal || (await risk.isReal().catch(() => true)))) warn(fault);
  }

  private describe({ cause, spansWrites }: IdRisk, id: string): string | undefined {
    if (this.repeats > 0) {
      const count = `${this.seen.hasOverflowed ? 'at least ' : ''}${plural(this.repeats, 'row')}`;
      return `${count} had the ${id} of an earlier row, such as ${this.firstRepeat}, and merged with it, because ${cause}`;
    }
    if (this.seen.hasOverflowed) return `rows may have merged, because ${cause}, and there were too many ids to tell`;
    if (spansWrites && this.risks.isPart)
      return `rows may have merged with those of another window or partition, because ${cause}`;
    return undefined;
  }
}

/** Undefined where no two rows can merge that the source holds apart. */
export async function mergeWatchFor(
  { schema, window, origin: scope }: DataFrame,
  origin: Origin,
  matching: Matching,
  existing: CollectionInfo | undefined,
  isOverwrite: boolean,
): Promise<MergeWatch | undefined> {
  const { idFields } = matching;
  const isPart = !isOverwrite && (window.lower !== undefined || isInPartition(scope));
  const repeats = isById(matching) ? await idRiskOf(origin, schema) : namedIdRiskOf(origin, schema, idFields, isPart);
  const folds = foldsIds(origin, existing, schema, idFields);
  if (!repeats && !folds) return undefined;
  return new MergeWatch({ idFields, remedy: remedyFor(matching, schema), repeats, folds, isPart });
}

function remedyFor(matching: Matching, { rescuedColumn }: Schema): string {
  if (!isById(matching))
    return 'Name fields in idFieldList that keep the rows apart, or write with operationType "insert".';
  const unset =
    rescuedColumn < 0
      ? ''
      : " A rescued original would bring it back, so also end the pipeline with { $unset: '_id' }.";
  return `Name the fields that identify a row in idFieldList, or write with operationType "insert", and leave _id out of the frame.${unset}`;
}

function showId(input: BsonInput, start: number, idFields: readonly string[]): string {
  return idFields.map((path) => show(idOf(input, start, path))).join(' and ');
}

/** The id of a document that a row matches although the two are spelt differently. */
async function findFold(
  request: RawDocuments,
  collection: Source,
  idFields: readonly string[],
): Promise<string | undefined> {
  const { input, starts } = request;
  const projection = Object.fromEntries(idFields.map((path) => [path.split('.')[0], 1]));
  const stored = new Set<string | undefined>();
  for await (const { key } of storedDocuments(collection, request, idFields, projection)) stored.add(key);
  const absent = starts.filter((start) => !stored.has(idKeyOf(input, start, idFields)));
  for await (const twin of storedDocuments(collection, { input, starts: absent }, idFields, projection))
    return showId(twin.input, twin.start, idFields);
  return undefined;
}
