import { millisecondsOf } from '../../support/duration.js';
import type { BatchComparer, Destination } from '../destination.js';
import { parseLevels } from '../files/partitions.js';
import type { Storage } from '../files/storage/storage.js';
import { DEFAULT_RETENTION, type DeltaWriteResult, type DeltaWriterOptions } from './options.js';
import type { TableState, TableWriter } from './table-writer.js';

/** A Delta Lake table. Its code is loaded at the first use, so that importing tidemark does not pay for it. */
export function deltaDestination(
  storage: Storage,
  options: DeltaWriterOptions,
): Destination<DeltaWriteResult, TableState> {
  const { ifExists = 'append', onDelete = 'delete', deletionVectors = true, retention = DEFAULT_RETENTION } = options;
  const rules = { ifExists, onDelete };
  const partitionBy = parseLevels(options.partitionBy ?? []);
  const settings = { deletionVectors, partitionBy, retentionMs: millisecondsOf(retention)! };
  let loaded: Promise<TableWriter> | undefined;
  const writer = (): Promise<TableWriter> =>
    (loaded ??= import('./table-writer.js').then(({ TableWriter }) => new TableWriter(storage, settings, rules)));
  return {
    name: storage.location,
    rules,
    capabilities: { mergesById: true, deletes: 'last', widens: true },
    emptyResult: { rows: 0, inserted: 0, updated: 0, files: [] },
    describe: async (delivery) => (await writer()).describe(delivery),
    check: async (plan, followsChanges) => (await writer()).check(plan, followsChanges),
    checkChanges: async (plan) => (await writer()).checkChanges(plan),
    load: async (load) => (await writer()).load(load),
    applyChanges: async (changes, state) => (await writer()).applyChanges(changes, state),
    pendingFields: async (from, to) => (await writer()).pendingFields(from, to),
    compactor: {
      compact: async (options, log) => (await writer()).maintenance.compact(options, log),
      maintainIfDue: async (log, signal) => (await writer()).maintenance.maintainIfDue(log, signal),
    },
    evolve: async (from, to) => (await writer()).evolve(from, to),
    comparer(terms) {
      const comparer = async (): Promise<BatchComparer> =>
        new (await import('./compare/comparer.js')).DeltaComparer((await writer()).table, terms);
      return {
        async *compare(batches, compareOptions) {
          yield* (await comparer()).compare(batches, compareOptions);
        },
        repair: async (batches, rows, onAbsent) => (await comparer()).repair(batches, rows, onAbsent),
      };
    },
  };
}
