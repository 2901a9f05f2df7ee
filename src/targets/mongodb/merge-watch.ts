import { idOf, type RawDocuments } from '../../bson/documents.js';
import type { Source } from '../../mongodb/source.js';
import type { Logger } from '../../support/logger.js';
import { plural, printable, show } from '../../support/text.js';
import { DigestSet } from './digest-set.js';
import { idKeyOf, storedDocuments } from './id-keys.js';
import type { IdRisk } from './id-risks.js';

const ID = ['_id'];
const REMEDY =
  'Name the fields that identify a row in idFieldList, or write with operationType "insert", and leave _id out of the frame.';

export interface MergeRisks {
  readonly repeats: IdRisk | undefined;
  readonly folds: boolean;
  /** Whether other writes bring the rest of the source to the same target. */
  readonly isPart: boolean;
}

/** Notices rows that are different in the source and become one document in the target. */
export class MergeWatch {
  private readonly seen = new DigestSet();
  private repeats = 0;
  private firstRepeat: unknown;
  private fold: string | undefined;
  private hasMatched = false;

  constructor(private readonly risks: MergeRisks) {}

  /** For each request that has been written. `hasMatched` is false if all of its rows were new. */
  async note(request: RawDocuments, collection: Source, hasMatched: boolean): Promise<void> {
    const { input, starts } = request;
    this.hasMatched ||= hasMatched;
    for (const start of this.risks.repeats ? starts : []) {
      const key = idKeyOf(input, start, ID);
      if (key !== undefined && !this.seen.add(key) && this.repeats++ === 0) this.firstRepeat = idOf(input, start);
    }
    if (this.risks.folds && hasMatched) this.fold ??= await findFold(request, collection);
  }

  report(target: string, logger: Logger): void {
    const { repeats: risk, isPart } = this.risks;
    const warn = (fault: string): void => logger.warn(`${printable(target)}: ${fault}. ${REMEDY}`);
    if (this.fold !== undefined)
      warn(`its collation holds ids equal that differ in the source, so several rows went into _id ${this.fold}`);
    if (!risk || !this.hasMatched) return;
    if (this.repeats > 0) {
      const count = `${this.seen.hasOverflowed ? 'at least ' : ''}${plural(this.repeats, 'row')}`;
      warn(
        `${count} had the _id of an earlier row, such as ${show(this.firstRepeat)}, and merged with it, because ${risk.cause}`,
      );
    } else if (this.seen.hasOverflowed) {
      warn(`rows may have merged, because ${risk.cause}, and there were too many ids to tell`);
    } else if (risk.spansWrites && isPart) {
      warn(`rows may have merged with those of another window or partition, because ${risk.cause}`);
    }
  }
}

/** The id of a document that a row matches although the two are spelt differently. */
async function findFold(request: RawDocuments, collection: Source): Promise<string | undefined> {
  const { input, starts } = request;
  const stored = new Set<string | undefined>();
  for await (const { key } of storedDocuments(collection, request, ID, { _id: 1 })) stored.add(key);
  const absent = starts.filter((start) => !stored.has(idKeyOf(input, start, ID)));
  for await (const twin of storedDocuments(collection, { input, starts: absent }, ID, { _id: 1 }))
    return show(idOf(twin.input, twin.start));
  return undefined;
}
