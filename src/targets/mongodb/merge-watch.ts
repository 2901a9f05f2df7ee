import type { DataFrame } from '../../batch/data-frame.js';
import { idOf, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import type { CollectionInfo } from '../../mongodb/catalog.js';
import type { Source } from '../../mongodb/source.js';
import type { Schema } from '../../schema/schema.js';
import type { Log } from '../../support/logger.js';
import { printable, show } from '../../support/text.js';
import type { Origin } from '../origin.js';
import { repeatWatchFor, type RepeatWatch } from '../repeat-watch.js';
import { idKeyOf, storedDocuments } from './id-keys.js';
import { foldsIds } from '../id-risks.js';
import { isById, type Matching } from './statements.js';

/** Notices rows that are different in the source and become one document in the target. */
export class MergeWatch {
  private mergedId: string | undefined;

  constructor(
    private readonly idFields: readonly string[],
    /** Finishes each warning. */
    private readonly remedy: string,
    private readonly repeats: RepeatWatch | undefined,
    private readonly mayMergeByCollation: boolean,
  ) {}

  /** For each request that has been written. `hasMatched` is false if all of its rows were new. */
  async note(request: RawDocuments, collection: Source, hasMatched: boolean): Promise<void> {
    const { input, starts } = request;
    const { idFields, repeats } = this;
    if (repeats) {
      repeats.hasMatched ||= hasMatched;
      for (const start of starts) {
        const key = idKeyOf(input, start, idFields);
        if (key !== undefined) repeats.note(key, () => showId(input, start, idFields));
      }
    }
    if (this.mayMergeByCollation && hasMatched)
      this.mergedId ??= await findOtherSpelling(request, collection, idFields);
  }

  async report(target: string, logger: Log): Promise<void> {
    const id = printable(this.idFields.join(' and '));
    const warn = (fault: string): void =>
      logger.warn(`${printable(target)}: ${fault}. ${this.remedy}`, 'idsMerged', { target, idFields: this.idFields });
    if (this.mergedId !== undefined)
      warn(`its collation holds ids equal that differ in the source, so several rows went into ${id} ${this.mergedId}`);
    const fault = await this.repeats?.fault();
    if (fault) warn(fault);
  }
}

/** Undefined where no two rows can merge that the source holds apart. */
export async function mergeWatchFor(
  frame: DataFrame,
  origin: Origin,
  matching: Matching,
  existing: CollectionInfo | undefined,
  isOverwrite: boolean,
): Promise<MergeWatch | undefined> {
  const { idFields } = matching;
  const repeats = await repeatWatchFor(frame, origin, idFields, isOverwrite);
  const mayMergeByCollation = foldsIds(origin, existing, frame.schema, idFields);
  return repeats || mayMergeByCollation
    ? new MergeWatch(idFields, remedyFor(matching, frame.schema), repeats, mayMergeByCollation)
    : undefined;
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
async function findOtherSpelling(
  request: RawDocuments,
  collection: Source,
  idFields: readonly string[],
): Promise<string | undefined> {
  const { input, starts } = request;
  const stored = new Set<string | undefined>();
  for await (const { key } of storedDocuments(collection, request, idFields, idFields)) stored.add(key);
  const absent = starts.filter((start) => !stored.has(idKeyOf(input, start, idFields)));
  for await (const other of storedDocuments(collection, { input, starts: absent }, idFields, idFields))
    return showId(other.input, other.start, idFields);
  return undefined;
}
