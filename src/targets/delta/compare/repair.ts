import { RecordBatch } from '../../../batch/record-batch.js';
import { takeRows } from '../../../batch/reshape.js';
import { getOrAdd } from '../../../support/objects.js';
import type { Batches } from '../../destination.js';
import { RowSet } from '../../lake/row-set.js';
import type { OnDelete } from '../../options.js';
import { Transaction } from '../transaction.js';
import { markRows, writeRows } from '../write.js';
import { groupKeyOf, groupKeyOfCopy, keyOfCopy } from './differences.js';
import { SILENT, type Sides } from './sides.js';

type Place = [path: string, row: number];

/** Makes the rows with these keys equal to the frame's. */
export async function repair(
  sides: Sides,
  frame: Batches,
  keys: ReadonlySet<string>,
  onAbsent: OnDelete,
): Promise<void> {
  const hasIds = sides.ids !== undefined;
  const places = await placesOf(sides, hasIds ? [...keys] : [...keys].map(groupKeyOfCopy));
  /** How many rows of the frame each group has. */
  const counts = new Map<string, number>();
  const isToWrite = (key: string): boolean => {
    if (!places.has(key)) return false;
    const copy = counts.get(key) ?? 0;
    counts.set(key, copy + 1);
    return hasIds || (copy >= places.get(key)!.length && keys.has(keyOfCopy(key, copy)));
  };
  async function* batches(): AsyncGenerator<RecordBatch> {
    for await (const batch of frame) {
      const { input, starts } = sides.encode(batch);
      const rows = [...starts.keys()].filter((row) => isToWrite(groupKeyOf({ input, start: starts[row] }, hasIds)));
      if (rows.length > 0) yield new RecordBatch(batch.schema, takeRows(batch.schema, batch.vector, rows));
    }
  }
  const terms = { operation: 'REPAIR', log: SILENT } as const;
  const write = { ...terms, schema: frame.schema, batches: batches(), onDelete: onAbsent };
  const { snapshot } = await writeRows(sides.table, sides.snapshot, write);

  const absent = [...places].flatMap(([key, held]) =>
    held.filter((_, copy) =>
      hasIds ? !counts.has(key) : copy >= (counts.get(key) ?? 0) && keys.has(keyOfCopy(key, copy)),
    ),
  );
  if (onAbsent === 'ignore' || absent.length === 0) return;
  await new Transaction(sides.table, snapshot, terms).commit(async (draft) => {
    // A row that has moved to another file is left for the recheck that follows a repair.
    const rows = new Map<string, RowSet>();
    for (const [path, row] of absent)
      if (draft.base!.files.has(path)) getOrAdd(rows, path, () => new RowSet()).add(row);
    await (onAbsent === 'mark' ? markRows(draft, rows) : draft.kill(rows));
  });
}

/** Where the table has the rows of each of these groups. */
async function placesOf(sides: Sides, groupKeys: readonly string[]): Promise<Map<string, Place[]>> {
  const places = new Map(groupKeys.map((key): [string, Place[]] => [key, []]));
  for await (const { input, starts, path, positions } of sides.held(sides.ids && groupKeys)) {
    for (const [row, start] of starts.entries())
      places.get(groupKeyOf({ input, start }, sides.ids !== undefined))?.push([path, positions[row]]);
  }
  return places;
}
