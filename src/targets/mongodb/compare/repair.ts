import type { RawDocuments } from '../../../bson/documents.js';
import { documentsWithIds, groupsOf, keyOfDocument, type IdKey } from '../../../bson/ids.js';
import type { Sharding } from '../../../mongodb/sharding.js';
import type { RowName } from '../../comparison.js';
import type { OnDelete } from '../../options.js';
import { storedDocuments, type DocumentRef } from '../id-keys.js';
import { USUAL_BATCH_SIZE } from '../options.js';
import { removalFromSeries, removalsOf } from '../removals.js';
import { packed } from '../requests.js';
import { ShardRouter } from '../shard-router.js';
import { spooled } from '../spool.js';
import type { WriteRun } from '../write-run.js';
import type { WriteSession } from '../write-session.js';
import { inspect } from './inspection.js';
import { contentKey } from './row-keys.js';
import type { Rules } from './rules.js';

/** Makes some rows of a collection equal to the source's. */
export class Repair {
  /** The contents of the documents to delete, by their `_id`. */
  private readonly toDelete = new Map<IdKey, string[]>();
  private readonly toMark: IdKey[] = [];
  private readonly maxBatchSize: number;

  constructor(
    private readonly rules: Rules,
    private readonly session: WriteSession,
    private readonly sharding: Sharding | undefined,
  ) {
    this.maxBatchSize = session.options.maxBatchSize ?? USUAL_BATCH_SIZE;
  }

  async run(names: readonly RowName[], onAbsent: OnDelete): Promise<void> {
    const { stored, matching, isCollated } = this.rules;
    const run = this.session.openRun({
      matching,
      signal: stored.settings.signal,
      router: matching && (await ShardRouter.of(stored, this.sharding, matching)),
      expectsMatches: true,
      rereading: this.rules.rereading,
      respellsIds: isCollated && matching?.mirrored !== undefined,
    });
    // Deletes go first, since a deleted document may hold a unique value that a new row needs.
    await run.write(spooled(this.requests(run, names, onAbsent), stored.collection, 'wait for the deletes'));
  }

  /** Gives the rows to write, and then removes the documents that are to go. */
  private async *requests(run: WriteRun, only: readonly RowName[], onAbsent: OnDelete): AsyncGenerator<RawDocuments> {
    for await (const findings of inspect(this.rules, { only })) {
      for (const { rows, stored, isDuplicate } of findings) {
        if (!stored) continue;
        const id = keyOfDocument(stored.input, stored.start);
        if (rows.length > 0 ? this.rules.matching : onAbsent === 'ignore') continue;
        // A mark would also fall on the copy that is to stay.
        if (rows.length === 0 && onAbsent === 'mark' && !isDuplicate) this.toMark.push(id);
        else this.toDelete.set(id, [...(this.toDelete.get(id) ?? []), contentKey(stored, this.rules)]);
      }
      yield* packed(
        findings.flatMap(({ rows }) => rows),
        this.maxBatchSize,
      );
    }
    await this.remove(run);
  }

  private async remove(run: WriteRun): Promise<void> {
    const sharded = this.sharding && this.rules.stored;
    await run.remove(removalsOf(this.toMark, true, sharded));
    for (const ids of groupsOf(this.toDelete.keys(), this.maxBatchSize)) {
      const toRestore = sharded || this.rules.reorders ? await this.sharingIds(ids) : [];
      await run.remove(this.rules.reorders ? [removalFromSeries(ids)] : removalsOf(ids, false, sharded));
      await this.session.openRun({ matching: undefined }).write(packed(toRestore, this.maxBatchSize));
    }
  }

  /** Shards and time series can repeat an `_id`. These documents would go with the deleted ones, and have to be put back. */
  private async sharingIds(ids: readonly IdKey[]): Promise<DocumentRef[]> {
    const toRestore: DocumentRef[] = [];
    for await (const each of storedDocuments(this.rules.stored, documentsWithIds(ids), ['_id'])) {
      const contents = this.toDelete.get(keyOfDocument(each.input, each.start)) ?? [];
      const at = contents.indexOf(contentKey(each, this.rules));
      if (at < 0) toRestore.push(each);
      else contents.splice(at, 1);
    }
    return toRestore;
  }
}
