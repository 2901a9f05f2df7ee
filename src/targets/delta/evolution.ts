import { Schema } from '../../schema/schema.js';
import { ConfigError, messageFor } from '../../support/errors.js';
import { Log } from '../../support/logger.js';
import type { Obstacle, PendingField } from '../evolution.js';
import type { Snapshot } from './log/snapshot.js';
import type { TableSchema } from './schema.js';
import type { DeltaTable } from './table.js';
import { Transaction } from './transaction.js';
import { columnsFor } from './write.js';

const SILENT = new Log(() => {});

/** The columns for all fields of `to` that the table can hold. The others stay as in `from`. */
function plan(table: DeltaTable, base: Snapshot, from: Schema, to: Schema, log: Log) {
  const obstacles: Obstacle[] = [];
  for (let { fields } = to; ;) {
    try {
      return { columns: columnsFor(table, base, { schema: new Schema(fields), log }), obstacles };
    } catch (error) {
      const field = error instanceof ConfigError && error.reason === 'columnMismatch' && error.facts.field;
      if (typeof field !== 'string' || obstacles.some((obstacle) => obstacle.field === field)) throw error;
      obstacles.push({ field, reason: 'columnMismatch', message: (audience) => messageFor(error as Error, audience) });
      fields = fields.flatMap((each) =>
        each.name === field ? from.fields.filter(({ name }) => name === field) : each,
      );
    }
  }
}

export async function pendingFields(table: DeltaTable, from: Schema, to: Schema): Promise<PendingField[]> {
  const base = await table.refresh();
  if (!base) return [];
  const { columns, obstacles } = plan(table, base, from, to, SILENT);
  const changed = [...new Set([...columns.added, ...columns.widened])].map((field) => ({ field }));
  return [...changed, ...obstacles.map((obstacle) => ({ field: obstacle.field, obstacle }))];
}

/** Adds and widens columns in one commit. Few readers take files of a narrower type, so a widening rewrites all. */
export async function evolve(table: DeltaTable, from: Schema, to: Schema, log: Log): Promise<Obstacle[]> {
  const base = await table.refresh();
  if (!base) return [];
  let planned!: { columns: TableSchema; obstacles: Obstacle[] };
  const columnsOn = (snapshot: Snapshot | undefined): TableSchema =>
    (planned = plan(table, snapshot!, from, to, log)).columns;
  await new Transaction(table, base, { operation: 'CHANGE COLUMN', log, columnsOn }).commit(async (draft) => {
    if (planned.columns.widened.length > 0) await draft.rewrite([...draft.base!.files.keys()]);
  });
  return planned.obstacles;
}
