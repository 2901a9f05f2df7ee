import { identifier, qualified, type TableName } from '../../postgres/names.js';
import { ConfigError, WriteError } from '../../support/errors.js';
import { plural, printable, quote } from '../../support/text.js';
import { existsAlready, overwrites } from '../if-exists.js';
import { currentRole, describeTable, findLocation, referrersOf, type Privilege, type Relation } from './catalog.js';
import { checkNesting } from './changed-options.js';
import { checkClaim } from './children/find.js';
import { idFieldsIn, missingColumns, planTable, type TableSpec, type TablePlan } from './plan.js';
import type { Session } from './session.js';

const MAX_NAMED = 20;
const KINDS: Partial<Record<string, string>> = { v: 'a view', m: 'a materialized view', f: 'a foreign table' };

export function isTable({ kind }: Relation): boolean {
  return kind === 'r' || kind === 'p';
}

export function sqlNameOf({ schema }: Relation, { table }: TableName): string {
  return qualified({ schema, table });
}

function neededPrivileges(spec: TableSpec): Privilege[] {
  const { operationType, upsertDocument, ifExists, onDelete } = spec.options;
  const matches = operationType !== 'insert' && idFieldsIn(spec).length > 0;
  const isChild = spec.claim !== undefined;
  const needs: Record<Privilege, boolean> = {
    SELECT: matches || isChild,
    INSERT: !matches || upsertDocument || overwrites(ifExists),
    UPDATE: matches,
    DELETE: isChild || (spec.followsChanges && onDelete === 'delete'),
    TRUNCATE: overwrites(ifExists),
  };
  return (Object.keys(needs) as Privilege[]).filter((privilege) => needs[privilege]);
}

/** Throws unless the user may write to what exists under the name. It takes no lock. */
export async function checkRelation(
  session: Session,
  spec: TableSpec,
  name: TableName,
  relation: Relation,
): Promise<void> {
  const { target, options } = spec;
  // The driver has checked this, but another writer may have made the table since.
  if (options.ifExists === 'error') throw existsAlready(target);
  if (!isTable(relation)) {
    const kind = KINDS[relation.kind] ?? 'the name of something that holds no rows';
    throw new WriteError(`${printable(target)} is ${kind}. Write to a table.`, { target, written: 0 });
  }
  checkClaim(spec, name, relation);
  const lacking = neededPrivileges(spec).filter((privilege) => !relation.privileges.includes(privilege));
  if (lacking.length > 0) {
    const grant = `GRANT ${lacking.join(', ')} ON ${sqlNameOf(relation, name)} TO ${await currentRole(session)}`;
    throw new ConfigError(
      `${printable(target)}: the user lacks a privilege that this write needs. Have its owner run: ${printable(grant)}.`,
      { reason: 'privilegeMissing', facts: { target, privileges: lacking } },
    );
  }
  const referrers = overwrites(options.ifExists) ? await referrersOf(session, relation) : [];
  if (referrers.length > 0) {
    throw new WriteError(
      `${printable(target)} was not overwritten, because a foreign key of ${printable(referrers.join(' and '))} refers to its rows. Append to it, or drop that key.`,
      { target, written: 0 },
    );
  }
}

/** The plan for a table that exists. It changes nothing. */
export async function planExisting(
  session: Session,
  spec: TableSpec,
  name: TableName,
  relation: Relation,
): Promise<TablePlan> {
  const table = await describeTable(session, relation);
  await checkNesting(session, spec, name, relation, table);
  return planTable(spec, sqlNameOf(relation, name), table);
}

/** The warning for a table of which these parts are unlogged, without its full stop. */
export function describeUnlogged({ sql, table }: TablePlan): string {
  const { unlogged } = table!;
  const statements = unlogged.slice(0, MAX_NAMED).map((name) => `ALTER TABLE ${printable(name)} SET LOGGED`);
  const isOwn = unlogged.length === 1 && unlogged[0].replaceAll('"', '') === sql.replaceAll('"', '');
  const fact = isOwn
    ? 'it is unlogged, so a crash empties it'
    : `it has ${plural(unlogged.length, 'unlogged part')}, which a crash empties`;
  return `${fact} while the mark stays. Run: ${statements.join('; ')}`;
}

export function addingColumns(plan: TablePlan): string {
  return missingColumns(plan)
    .map(({ sql, definition }) => `ADD COLUMN ${sql} ${definition}`)
    .join(', ');
}

/** Throws if the table lacks columns that the user may not add. */
export function checkOwner(plan: TablePlan, { isOwned }: Relation): void {
  const [missing] = missingColumns(plan);
  if (isOwned || !missing) return;
  throw new ConfigError(
    `${printable(plan.target)} has no column for the field ${quote(missing.field.name)}, and only its owner may add one. Have the owner run: ${printable(`ALTER TABLE ${plan.sql} ${addingColumns(plan)}`)}.`,
    { reason: 'privilegeMissing', facts: { target: plan.target, field: missing.field.name } },
  );
}

/** The plan for a table that is missing, and its schema if that is missing too. Throws unless the user may make them. */
export async function planMissing(
  session: Session,
  spec: TableSpec,
  name: TableName,
): Promise<{ plan: TablePlan; missingSchema: string | undefined }> {
  const { schema, exists, mayCreate, database } = await findLocation(session, name);
  const missing = `${printable(spec.target)} does not exist`;
  if (schema === null)
    throw new ConfigError(`${missing}, and the search_path has no schema to make it in. Name it as schema.table.`);
  const plan = planTable(spec, qualified({ schema, table: name.table }), undefined);
  if (mayCreate) return { plan, missingSchema: exists ? undefined : schema };
  const place = exists ? `SCHEMA ${identifier(schema)}` : `DATABASE ${identifier(database)}`;
  throw new ConfigError(
    `${missing}, and the user may not make it. Make it yourself, or run: ${printable(`GRANT CREATE ON ${place} TO ${await currentRole(session)}`)}.`,
    { reason: 'privilegeMissing', facts: { target: spec.target } },
  );
}

/** Throws if every new row would be refused for a column that no field fills. */
export function checkRequired({ target, table, columns, sql }: TablePlan): void {
  if (!table || table.mayIntervene) return;
  const unfilled = table.columns.find(
    (column) => column.isRequired && !column.hasDefault && !columns.some(({ existing }) => existing === column),
  );
  if (!unfilled) return;
  throw new WriteError(
    `${printable(target)}: the column ${quote(unfilled.name)} needs a value and no field gives one, so every new row would be refused. Give it a default, or run: ${printable(`ALTER TABLE ${sql} ALTER COLUMN ${identifier(unfilled.name)} DROP NOT NULL`)}.`,
    { target, written: 0 },
  );
}

/** The plan that a write would have, after its checks. It changes nothing. */
export async function planChecked(
  session: Session,
  spec: TableSpec,
  name: TableName,
  relation: Relation | undefined,
): Promise<TablePlan> {
  if (!relation) return (await planMissing(session, spec, name)).plan;
  await checkRelation(session, spec, name, relation);
  const plan = await planExisting(session, spec, name, relation);
  checkOwner(plan, relation);
  return plan;
}
