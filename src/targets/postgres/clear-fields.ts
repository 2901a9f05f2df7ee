import { flatName, stepsOf } from '../../nested/layout.js';
import { identifier, type TableName } from '../../postgres/names.js';
import { printable, quote } from '../../support/text.js';
import type { FormerFields } from '../destination.js';
import { findRelation } from './catalog.js';
import { findChildren } from './children/find.js';
import { claimOf, wantedName } from './column-names.js';
import { allColumns, type TablePlan, type TableSpec } from './plan.js';
import { ensureReplicaIdentity } from './publications.js';
import { planExisting } from './resolve.js';
import type { Session } from './session.js';

/** As a `Target`'s, for a table and its children. */
export async function clearFields(
  session: Session,
  spec: TableSpec,
  name: TableName,
  fields: FormerFields,
): Promise<string[]> {
  const parent = await findRelation(session, name);
  if (!parent) return [];
  const tables = [{ spec, name, relation: parent }, ...(await findChildren(session, spec, name, parent))];
  const places: string[] = [];
  for (const table of tables) {
    if (!table.relation) continue;
    const plan = await planExisting(session, table.spec, table.name, table.relation);
    places.push(...(await clearTable(session, table.spec, plan, fields)));
  }
  return places;
}

/** A column that no field has claimed may be the user's own, so it is named and left alone. */
async function clearTable(session: Session, spec: TableSpec, plan: TablePlan, fields: FormerFields): Promise<string[]> {
  const has = async (condition: string, values?: unknown[]): Promise<boolean> =>
    (await session.rows(`select from ${plan.sql} where ${condition} limit 1`, values)).length > 0;
  const places: string[] = [];
  const clear = async (place: string, statement: string | false, where: string, values?: unknown[]): Promise<void> => {
    if (!(await has(where, values))) return;
    if (statement) {
      await ensureReplicaIdentity(session, plan);
      await session.run(`${statement} where ${where}`, values);
    }
    if (await has(where, values)) places.push(`${place}. Empty it or drop it, and resync again`);
  };

  const { options, claim } = spec;
  const array = claim ? stepsOf(claim.path) : [];
  const table = printable(plan.target);
  if (claim && fields.has(array)) await clear(`the table ${table}`, `delete from ${plan.sql}`, 'true');

  const isFlat = options.nested !== 'json';
  const written = new Set(allColumns(plan).map(({ name }) => name));
  const wanted = claim ? [] : fields.names.map((name) => wantedName(isFlat ? flatName([name]) : name, options));
  for (const column of plan.table!.columns.filter(({ name }) => !written.has(name))) {
    const field = claimOf(column);
    const steps = field === undefined ? undefined : [...array, ...(isFlat ? stepsOf(field) : [field])];
    if (!(steps ? fields.has(steps) : wanted.includes(column.name))) continue;
    const sql = identifier(column.name);
    const emptying = steps !== undefined && !column.isRequired && `update ${plan.sql} set ${sql} = null`;
    await clear(`the column ${quote(column.name)} of ${table}`, emptying, `${sql} is not null`);
  }

  for (const { sql, name } of plan.columns.filter(({ field, existing }) => field.type.isRescued && existing)) {
    const removing = `update ${plan.sql} set ${sql} = ${sql}::jsonb - $1::text[]`;
    await clear(`the column ${quote(name)} of ${table}`, removing, `${sql}::jsonb ?| $1::text[]`, [fields.names]);
  }
  return places;
}
