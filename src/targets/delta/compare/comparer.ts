import type { RawDocuments } from '../../../bson/documents.js';
import type { IdKey } from '../../../bson/ids.js';
import type { CompareOptions, ComparisonTerms, Difference, RowName } from '../../comparison.js';
import type { BatchComparer, Batches } from '../../destination.js';
import { DigestLog } from '../../digest-log.js';
import { Groups } from '../../groups.js';
import type { OnDelete } from '../../options.js';
import type { DeltaTable } from '../table.js';
import { Checksums } from './checksums.js';
import { differencesOf, groupKeyOf, groupKeyOfCopy } from './differences.js';
import { repair } from './repair.js';
import { Sides, type SideBatch } from './sides.js';

/** Picks the rows of a batch that are compared value by value. */
type Choice = (documents: RawDocuments) => readonly number[];

/** Compares a frame with one version of a table. Both are read once, and the suspects again: by their ids, if they are few. */
export class DeltaComparer implements BatchComparer {
  constructor(
    private readonly table: DeltaTable,
    private readonly terms: ComparisonTerms,
  ) {}

  async *compare(batches: Batches, options: CompareOptions<Batches>): AsyncGenerator<readonly Difference[]> {
    const sides = await Sides.open(this.table, batches.schema, this.terms);
    const { only, onRows } = options;
    if (!only) return yield* this.compareAll(sides, batches, options);
    const keys = new Set(only.map(({ key }) => key));
    const groupKeys = sides.ids ? keys : new Set([...keys].map(groupKeyOfCopy));
    const read = sides.both(batches, sides.ids && [...keys], onRows);
    for await (const found of this.differences(sides, read, withKeys(sides, groupKeys))) {
      const named = found.filter(({ key }) => keys.has(key));
      if (named.length > 0) yield named;
    }
  }

  async repair(batches: Batches, rows: readonly RowName[], onAbsent: OnDelete): Promise<void> {
    const sides = await Sides.open(this.table, batches.schema, this.terms);
    const keys = new Set(rows.map(({ key }) => key));
    await repair(sides, batches, keys, onAbsent);
  }

  private async *compareAll(
    sides: Sides,
    batches: Batches,
    { frameFor, onRows }: CompareOptions<Batches>,
  ): AsyncGenerator<Difference[]> {
    const checksums = new Checksums(sides.ids !== undefined);
    const digestLog = frameFor && sides.ids && new DigestLog(sides.name);
    let keys: IdKey[] | undefined;
    try {
      for await (const batch of sides.both(batches, undefined, onRows)) {
        checksums.add(batch, batch.isStored ? -1 : 1, digestLog);
        await digestLog?.spillIfFull();
      }
      if (checksums.allMatch) return;
      keys = await digestLog?.differingIds((bucket) => checksums.differs(bucket));
    } finally {
      await digestLog?.close();
    }
    const ids = keys?.map((key) => sides.ids!.nameOf(key).idKey);
    const few = ids?.every((id) => id !== undefined) ? await frameFor!(ids) : undefined;
    const isSuspect: Choice = ({ input, starts }) =>
      starts.filter((start) => checksums.differs(checksums.bucketOf(input, start)));
    yield* this.differences(sides, sides.both(few ?? batches, keys), keys ? withKeys(sides, new Set(keys)) : isSuspect);
  }

  private async *differences(
    sides: Sides,
    read: AsyncIterable<SideBatch>,
    choose: Choice,
  ): AsyncGenerator<Difference[]> {
    const groups = new Groups(sides.name);
    try {
      for await (const batch of read) {
        for (const start of choose(batch)) {
          const row = { input: batch.input, start };
          groups.add(groupKeyOf(row, sides.ids !== undefined), row, batch.isStored);
        }
        await groups.spillIfFull();
      }
      for await (const some of groups.take()) {
        this.terms.signal?.throwIfAborted();
        const found = some.flatMap((group) => differencesOf(group, sides));
        if (found.length > 0) yield found;
      }
    } finally {
      await groups.close();
    }
  }
}

function withKeys({ ids }: Sides, keys: ReadonlySet<string>): Choice {
  return ({ input, starts }) => starts.filter((start) => keys.has(groupKeyOf({ input, start }, ids !== undefined)));
}
