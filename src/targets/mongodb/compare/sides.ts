import type { RawDocuments } from '../../../bson/documents.js';
import type { BsonInput } from '../../../bson/input.js';
import { Tag } from '../../../bson/tags.js';
import { filterForValues, groupsOf, keyOfDocument, type IdKey } from '../../../bson/ids.js';
import { lookUp } from '../../../mongodb/clustered.js';
import { canScan } from '../../../mongodb/natural-scan.js';
import { scanCollection } from '../../../reader/collection-scan.js';
import { untilAborted } from '../../../support/abort.js';
import { ConfigError } from '../../../support/errors.js';
import { interleave } from '../../../support/interleave.js';
import { MIB } from '../../../support/limits.js';
import type { Fields } from '../../../support/objects.js';
import { DELETED_AT } from '../../options.js';
import type { Rules } from './rules.js';

/** A reply has at most 16 MiB anyway. Small ones are cheap for the garbage collector, and keep both sides busy. */
const DOCUMENTS_PER_REPLY = MIB / 256;

/** Rows of the source, or documents of the target. */
export interface SideBatch extends RawDocuments {
  readonly isStored: boolean;
}

/** Reads both sides at once. With `ids`, only the target's documents that have one of them in the first id field. */
export function bothSides(rules: Rules, ids?: readonly IdKey[]): AsyncGenerator<SideBatch> {
  const { stored } = rules;
  async function* rows(signal: AbortSignal): AsyncGenerator<SideBatch> {
    for await (const request of untilAborted(rules.rows(), signal)) yield { ...request, isStored: false };
  }
  async function* documents(signal: AbortSignal): AsyncGenerator<SideBatch> {
    const named = ids && filtersFor(ids, rules.idFields[0]);
    const filters = named ?? [{}];
    // Two queries can find one document, as by 1 and by 1.0.
    const earlier = new Set<IdKey>();
    for (const filter of filters) {
      const found: IdKey[] = [];
      const query = { filter, batchSize: DOCUMENTS_PER_REPLY };
      const scans = !named && (await canScan(stored, query));
      for await (const reply of scans ? scanCollection(stored, query, signal) : lookUp(stored, query, signal)) {
        const { input } = reply;
        let starts = rules.hasMarks ? reply.starts.filter((start) => !isMarked(input, start)) : reply.starts;
        if (filters.length > 1) {
          starts = starts.filter((start) => !earlier.has(keyOfDocument(input, start)));
          for (const start of starts) found.push(keyOfDocument(input, start));
        }
        yield { input, starts, isStored: true };
      }
      for (const key of found) earlier.add(key);
    }
  }
  return interleave([rows, documents], 2, stored.settings.signal);
}

/** Undefined if the driver cannot ask for one of the ids. */
function filtersFor(ids: readonly IdKey[], path: string): Fields[] | undefined {
  try {
    return groupsOf(new Set(ids)).map((group) => filterForValues(path, group));
  } catch (error) {
    if (error instanceof ConfigError) return undefined;
    throw error;
  }
}

function isMarked(input: BsonInput, start: number): boolean {
  const mark = input.field(start, DELETED_AT);
  return mark !== undefined && mark.tag !== Tag.Null;
}
