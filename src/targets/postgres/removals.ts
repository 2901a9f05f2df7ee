import { RecordBatch } from '../../batch/record-batch.js';
import { takeRows } from '../../batch/reshape.js';
import { WriteError } from '../../support/errors.js';
import type { Log } from '../../support/logger.js';
import { chunksOf, type Chunk } from './chunks.js';
import type { Encoding } from './copy/encoder.js';
import type { TablePlan } from './plan.js';
import type { Rows } from './rows.js';
import type { Session } from './session.js';
import { Stage } from './stage.js';
import { sameId } from './statements.js';

/** Encodes the ids to delete. One that PostgreSQL cannot hold is left out, since no row has it. */
export async function encodeDeletes(
  ids: RecordBatch,
  target: string,
  logger: Log,
  server: Encoding['server'],
): Promise<Chunk[]> {
  const { schema, vector, numRows } = ids;
  const chunks: Chunk[] = [];
  const encoding: Encoding = {
    target,
    logger,
    server,
    schema,
    idFields: ['_id'],
    onUnstorable: 'error',
    subtypes: new Map(),
  };
  try {
    for await (const chunk of chunksOf([ids], encoding)) chunks.push(chunk);
  } catch (error) {
    if (!(error instanceof WriteError)) throw error;
    const all = [...new Array(numRows).keys()];
    for (const half of numRows > 1 ? [all.slice(0, numRows >> 1), all.slice(numRows >> 1)] : []) {
      const part = new RecordBatch(schema, takeRows(schema, vector, half));
      chunks.push(...(await encodeDeletes(part, target, logger, server)));
    }
  }
  return chunks;
}

/** The statement that deletes or marks the rows `t` that match one of `from`. A row that is marked already keeps its time. */
export function removing(plan: TablePlan, marks: boolean, from: string, isSame: string): string {
  const mark = marks ? plan.deletedAt : undefined;
  return mark
    ? `update ${plan.sql} t set ${mark.sql} = ${mark.fit.convert(`date_trunc('milliseconds', now())`)} from ${from} where ${isSame} and t.${mark.sql} is null`
    : `delete from ${plan.sql} t using ${from} where ${isSame}`;
}

/** Deletes or marks the rows of these ids. `left` counts those that the table has kept as they were. */
export async function remove(
  session: Session,
  plan: TablePlan,
  ids: Rows,
  marks: boolean,
): Promise<{ removed: number; left: number }> {
  const stage = new Stage(ids);
  const isSame = sameId(plan, stage, [{ ...plan.ids[0], index: 0 }]);
  const run = async (): Promise<number> =>
    (await session.run(removing(plan, marks, stage.from, isSame), stage.values)).rowCount!;
  if (!plan.table?.hasHooks) return { removed: await run(), left: 0 };
  // The statement's own count may be that of a rule, or include rows that a trigger has put back.
  const isLive = marks && plan.deletedAt ? `t.${plan.deletedAt.sql} is null` : 'true';
  const count = async (): Promise<number> => {
    const query = `select count(*)::int as count from ${stage.from} join ${plan.sql} t on ${isSame} where ${isLive}`;
    return (await session.rows<{ count: number }>(query, stage.values))[0].count;
  };
  const found = await count();
  await run();
  const left = found > 0 ? await count() : 0;
  return { removed: Math.max(0, found - left), left };
}
