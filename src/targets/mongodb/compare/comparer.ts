import type { DataFrame } from '../../../batch/data-frame.js';
import { Source } from '../../../mongodb/source.js';
import { ConfigError } from '../../../support/errors.js';
import { printable } from '../../../support/text.js';
import type { Comparer, ComparisonTerms, Difference, CompareOptions, RowName } from '../../comparison.js';
import type { OnDelete } from '../../options.js';
import { isSameCollection, originOf } from '../../origin.js';
import { USUAL_BATCH_SIZE, type WriteSettings } from '../options.js';
import { checkFollower } from '../window-checks.js';
import type { Site } from '../window-writer.js';
import { inspect, type Narrow } from './inspection.js';
import { Repair } from './repair.js';
import { rulesFor } from './rules.js';

/** Runs work that writes a frame's rows to the collection. */
export type AtSite = (frame: DataFrame, work: (site: Site) => Promise<void>) => Promise<void>;

export class CollectionComparer implements Comparer {
  readonly idFields: readonly string[];
  readonly onDelete: OnDelete;

  constructor(
    private readonly stored: Source,
    private readonly options: WriteSettings,
    private readonly terms: ComparisonTerms,
    private readonly atSite: AtSite,
  ) {
    this.idFields = options.idFields ?? ['_id'];
    this.onDelete = options.onDelete;
  }

  async *compare(frame: DataFrame, pass: CompareOptions): AsyncGenerator<readonly Difference[]> {
    const rules = await rulesFor(frame, this.stored, this.options, this.terms);
    const named = pass.only && new Set(pass.only.map(({ key }) => key));
    const { frameFor } = pass;
    const narrow: Narrow | undefined =
      frameFor &&
      (async (ids) => {
        const few = await frameFor(ids);
        return few && rulesFor(few, this.stored, this.options, this.terms);
      });
    for await (const findings of inspect(this.stored, rules, pass, narrow)) {
      const differences = findings.map(({ difference }) => difference).filter(({ key }) => named?.has(key) ?? true);
      if (differences.length > 0) yield differences;
    }
  }

  async repair(frame: DataFrame, rows: readonly RowName[], onAbsent: OnDelete): Promise<void> {
    const { stored, options, terms } = this;
    const rules = await rulesFor(frame, stored, options, terms);
    const { existing } = rules;
    const origin = frame.provenance && (await originOf(frame.provenance));
    const base = origin?.base && new Source(origin.source.connection, origin.base.name, origin.source.settings);
    if (base && existing && (await isSameCollection(base, stored, existing)))
      throw new ConfigError(
        `${printable(stored.collection)} was not repaired, because it is the reader's own source. Check the writer's connection and target.`,
      );
    if (terms.followsChanges) {
      const followed = origin && { source: origin.source, collation: terms.collation };
      await checkFollower(stored, existing, frame.schema, options, followed);
    }
    await this.atSite(frame, (site) =>
      new Repair(stored, rules, site, options.maxBatchSize ?? USUAL_BATCH_SIZE).run(rows, onAbsent),
    );
  }
}
