import type { IdKey } from '../../../bson/ids.js';
import { Source } from '../../../mongodb/source.js';
import { ConfigError } from '../../../support/errors.js';
import { printable } from '../../../support/text.js';
import type { ComparisonTerms, Difference, CompareOptions, RowName } from '../../comparison.js';
import type { BatchComparer, Batches } from '../../destination.js';
import { isSameCollection, readerOf } from '../../driver/origin.js';
import type { OnDelete } from '../../options.js';
import type { WriteSettings } from '../options.js';
import { checkFollower } from '../change-checks.js';
import type { WriteSession } from '../write-session.js';
import { inspect } from './inspection.js';
import { Repair } from './repair.js';
import { rulesFor, type Rules } from './rules.js';

export class CollectionComparer implements BatchComparer {
  constructor(
    private readonly stored: Source,
    private readonly options: WriteSettings,
    private readonly terms: ComparisonTerms,
    private readonly inSession: (work: (session: WriteSession) => Promise<void>) => Promise<void>,
  ) {}

  async *compare(batches: Batches, options: CompareOptions<Batches>): AsyncGenerator<readonly Difference[]> {
    const { only, frameFor } = options;
    const named = only && new Set(only.map(({ key }) => key));
    const rulesOf = (frame: Batches): Promise<Rules> => rulesFor(frame, this.stored, this.options, this.terms);
    const narrow = frameFor && ((ids: readonly IdKey[]) => frameFor(ids).then((few) => few && rulesOf(few)));
    for await (const findings of inspect(await rulesOf(batches), options, narrow)) {
      const differences = findings.map(({ difference }) => difference).filter(({ key }) => named?.has(key) ?? true);
      if (differences.length > 0) yield differences;
    }
  }

  async repair(batches: Batches, rows: readonly RowName[], onAbsent: OnDelete): Promise<void> {
    const { stored, options, terms } = this;
    const rules = await rulesFor(batches, stored, options, terms);
    const { existing } = rules;
    const origin = await readerOf(batches.source)?.origin?.();
    const base = origin?.base && new Source(origin.source.connection, origin.base.name, origin.source.settings);
    if (base && existing && (await isSameCollection(base, stored, existing)))
      throw new ConfigError(
        `${printable(stored.collection)} was not repaired, because it is the reader's own source. Check the writer's connection and target.`,
        { reason: 'targetIsSource', facts: { target: stored.collection } },
      );
    const { schema, source } = batches;
    const { followsChanges, collation } = terms;
    if (followsChanges) await checkFollower(stored, existing, schema, options, source && { ...source, collation });
    await this.inSession(async (session) => {
      if (followsChanges) await session.createIfCollated(schema, collation);
      await new Repair(rules, session, await session.sharding()).run(rows, onAbsent);
    });
  }
}
