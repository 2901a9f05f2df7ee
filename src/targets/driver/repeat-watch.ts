import type { DataFrame } from '../../batch/data-frame.js';
import { isInPartition } from '../../block/scope.js';
import type { Log } from '../../support/logger.js';
import { plural, printable } from '../../support/text.js';
import { worded, type Wording } from '../../support/wording.js';
import type { RepeatedIds } from '../destination.js';
import { DigestSet } from '../digest-set.js';
import { idRiskOf, namedIdRiskOf, type IdRisk } from './id-risks.js';
import type { Origin } from './origin.js';

/** Notices rows that are different in the source, and reach the target with one id. */
export class RepeatWatch implements RepeatedIds {
  private readonly seen = new DigestSet();
  private repeats = 0;
  private firstRepeat: string | undefined;
  /** Undefined until a row has matched. */
  private remedy: Wording | undefined;

  constructor(
    private readonly risk: IdRisk,
    private readonly idFields: readonly string[],
    /** Whether other writes bring the rest of the source to the same target. */
    private readonly isPart: boolean,
  ) {}

  note(key: string, showId: () => string): void {
    if (!this.seen.add(key) && this.repeats++ === 0) this.firstRepeat = showId();
  }

  noteMatched(remedy: Wording): void {
    this.remedy = remedy;
  }

  async report(target: string, log: Log): Promise<void> {
    const { remedy, risk, idFields } = this;
    const fault = this.describe();
    // If the exact check fails, the risk stands.
    if (!remedy || !fault || (await risk.isReal?.().catch(() => true)) === false) return;
    log.warn(
      (audience) =>
        `${printable(target)}: ${fault}, because ${worded(risk.cause, audience)}. ${worded(remedy, audience)}`,
      'rowsMerged',
      { target, idFields },
    );
  }

  private describe(): string | undefined {
    if (this.repeats > 0) {
      const count = `${this.seen.hasOverflowed ? 'at least ' : ''}${plural(this.repeats, 'row')}`;
      const id = printable(this.idFields.join(' and '));
      return `${count} had the ${id} of an earlier row, such as ${this.firstRepeat}, and merged with it`;
    }
    if (this.seen.hasOverflowed) return 'there were too many ids to tell, but rows may have merged';
    if (this.risk.spansWrites && this.isPart) return 'rows may have merged with those of another window or partition';
    return undefined;
  }
}

/** Undefined where the frame gives no two rows one id that the source holds apart. */
export async function repeatWatchFor(
  { schema, window, origin: scope }: DataFrame,
  origin: Origin,
  idFields: readonly string[],
  isOverwrite: boolean,
): Promise<RepeatWatch | undefined> {
  const isPart = !isOverwrite && (window.lower !== undefined || isInPartition(scope));
  const isById = idFields.length === 1 && idFields[0] === '_id';
  const risk = isById ? await idRiskOf(origin, schema) : namedIdRiskOf(origin, schema, idFields, isPart);
  return risk && new RepeatWatch(risk, idFields, isPart);
}

/** Spares each window a query: a schema that kept the ids apart does so until an id of a new type changes. */
export class WindowIdRisks {
  /** The BSON types of the ids that have changed since the source's ids were last found to stay apart. */
  private safe: { readonly key: string; readonly tags: ReadonlySet<number> } | undefined;

  async watch(frame: DataFrame): Promise<RepeatWatch | undefined> {
    const { source, collation, ids } = frame.changes!.window.facts;
    const provenance = frame.provenance!;
    const key = `${source.identity} ${provenance.schema}`;
    const tags = new Set(this.safe?.key === key ? this.safe.tags : []);
    for (const id of ids) tags.add(id.charCodeAt(0));
    if (this.safe?.key === key && this.safe.tags.size === tags.size) return undefined;
    // The source of a change window is known to be a collection, so no server is asked.
    const named = { name: provenance.source.collection, type: 'collection', options: { collation } } as const;
    // A step that changes an id is refused, and so is a collation that folds two.
    const watch = await repeatWatchFor(frame, { ...provenance, steps: [], named, base: named }, ['_id'], false);
    this.safe = watch ? undefined : { key, tags };
    return watch;
  }
}
