import { hash } from 'node:crypto';
import { identifier, literal, type TableName } from '../../postgres/names.js';
import { overwrites } from '../if-exists.js';
import { findRelation, type Relation } from './catalog.js';
import { childComment } from './children/claims.js';
import { checkLeftBehind, findChildren, type Child } from './children/find.js';
import { claimFor } from './column-names.js';
import {
  addingKey,
  allColumns,
  missingColumns,
  type ChildPlan,
  type PlannedColumn,
  type TableSpec,
  type TablePlan,
} from './plan.js';
import { addingColumns, checkOwner, checkRelation, planExisting, planMissing, sqlNameOf } from './resolve.js';
import type { Session } from './session.js';
import { withStrongLock, type StrongMode } from './strong-lock.js';
import { clashingForm, formLine, withForm } from './text-form.js';

/** A table that has every column of its plan, and keeps its shape until the transaction ends. */
interface OpenTable {
  /** Without a `table` if this transaction has made it. It has no key then. */
  readonly plan: TablePlan;
  readonly relation: Relation;
}

/** Takes a lock on this subject, which lasts until the transaction ends. */
export async function advisoryLock(session: Session, ...subject: string[]): Promise<void> {
  const key = hash('sha256', JSON.stringify(['tidemark', ...subject]), 'buffer').readBigInt64BE();
  await session.run('select pg_advisory_xact_lock($1)', [String(key)]);
}

export function commenting(table: string, { sql }: PlannedColumn, text: string): string {
  return `comment on column ${table}.${sql} is ${literal(text)}`;
}

export function claims(table: string, columns: readonly PlannedColumn[]): string[] {
  return columns.map((column) => {
    const { field, sent, existing } = column;
    const isNewText = !existing && sent.name === 'text' && !sent.isArray;
    return commenting(table, column, [claimFor(field.name), ...(isNewText ? [formLine(field.type)] : [])].join('\n'));
  });
}

/** Empties the table, after which its columns of text may hold another form. */
function emptying(plan: TablePlan, byDelete: boolean): string[] {
  const forms = plan.columns
    .filter(({ existing, field }) => existing && clashingForm(existing, field.type))
    .map((column) => commenting(plan.sql, column, withForm(column.existing!, column.field.type)));
  return [`${byDelete ? 'delete from' : 'truncate'} ${plan.sql}`, ...forms];
}

/** Undefined if another writer has made the table meanwhile. */
async function create(session: Session, spec: TableSpec, name: TableName): Promise<OpenTable | undefined> {
  let { plan, missingSchema } = await planMissing(session, spec, name);
  // A rollback releases the advisory locks, so that writers who find the table made need not wait for each other.
  await session.run('savepoint making');
  if (missingSchema !== undefined) {
    await advisoryLock(session, 'schema', missingSchema);
    ({ plan, missingSchema } = await planMissing(session, spec, name));
    if (missingSchema === undefined) await session.run('rollback to making');
  }
  await advisoryLock(session, 'table', plan.sql);
  if (await findRelation(session, name)) return void (await session.run('rollback to making; release making'));
  const columns = allColumns(plan);
  const statements = [
    'release making',
    ...(missingSchema === undefined ? [] : [`create schema ${identifier(missingSchema)}`]),
    `create table ${plan.sql} (${columns.map(({ sql, definition }) => `${sql} ${definition}`).join(', ')})`,
    ...claims(plan.sql, columns),
    ...(spec.claim ? [`comment on table ${plan.sql} is ${literal(childComment(spec.claim))}`] : []),
  ];
  await session.run(statements.join('; '));
  return { plan, relation: (await findRelation(session, name))! };
}

/** The columns that are to remember their fields. Under `snake_case` two fields may ask for one that a user has made. */
function unclaimed(plan: TablePlan, { options }: TableSpec, { isOwned }: Relation): PlannedColumn[] {
  const adopts = options.names === 'snake_case' && isOwned;
  return allColumns(plan).filter(({ existing }) => !existing || (adopts && existing.comment === null));
}

/**
 * Finds or makes the table, adds what it lacks, and empties it for an overwrite. Undefined under `ifExists: 'ignore'`.
 * `seen` is what the name stood for earlier in this write, and saves a look. If that is gone, the write fails.
 */
async function openOne(
  session: Session,
  spec: TableSpec,
  name: TableName,
  seen?: Relation,
): Promise<OpenTable | undefined> {
  const { ifExists, overwriteBy } = spec.options;
  let mode: StrongMode | undefined;
  if (overwrites(ifExists)) mode = overwriteBy === 'delete' ? 'exclusive' : 'access exclusive';
  for (; ; seen = undefined) {
    const relation = seen ?? (await findRelation(session, name));
    if (!relation) {
      const made = await create(session, spec, name);
      if (made) return made;
      continue;
    }
    if (ifExists === 'ignore') return undefined;
    await checkRelation(session, spec, name, relation);
    const table = sqlNameOf(relation, name);
    await session.run(mode ? 'savepoint opening' : `savepoint opening; lock table ${table} in row exclusive mode`);
    if (mode) await withStrongLock(session, table, [], mode);
    // The name may have passed to another table while we waited.
    const locked = await findRelation(session, name);
    if (locked?.oid === relation.oid) {
      if (seen) await checkRelation(session, spec, name, locked);
      const plan = await planExisting(session, spec, name, locked);
      checkOwner(plan, locked);
      // A trigger, a rule or a policy could keep rows from a DELETE.
      const byDelete = overwriteBy === 'delete' && locked.privileges.includes('DELETE') && !plan.table?.mayIntervene;
      const changes = [
        ...(overwrites(ifExists) ? emptying(plan, byDelete) : []),
        ...(missingColumns(plan).length > 0 ? [`alter table ${plan.sql} ${addingColumns(plan)}`] : []),
        ...claims(plan.sql, unclaimed(plan, spec, locked)),
      ];
      const isLockEnough = mode === 'exclusive' ? byDelete && missingColumns(plan).length === 0 : changes.length === 0;
      if (isLockEnough || mode === 'access exclusive') {
        await session.run(['release opening', ...changes].join('; '));
        return { plan, relation: locked };
      }
      mode = 'access exclusive';
    }
    // Two writers that kept their locks while asking for stronger ones would wait for each other.
    await session.run('rollback to opening; release opening');
  }
}

/** `parent` says what this transaction has done to the table of the documents. The child of a new one has no key yet. */
export async function openChild(
  session: Session,
  { spec, name, isFormer }: Child,
  parent: 'made' | 'emptied' | 'kept',
): Promise<ChildPlan> {
  const ifExists = parent === 'kept' ? 'append' : 'overwrite';
  const { plan } = (await openOne(session, { ...spec, options: { ...spec.options, ifExists } }, name))!;
  if (!plan.table && parent !== 'made') await session.run(addingKey(plan));
  return { spec, plan, isFormer, beganEmpty: !plan.table || parent !== 'kept' };
}

/** Opens a table as `openOne` does, and then its children. All writers lock them in this order. */
export async function openTable(
  session: Session,
  spec: TableSpec,
  name: TableName,
  seen?: Relation,
): Promise<OpenTable | undefined> {
  const open = await openOne(session, spec, name, seen);
  if (!open) return undefined;
  const { plan, relation } = open;
  const state = !plan.table ? 'made' : overwrites(spec.options.ifExists) ? 'emptied' : 'kept';
  const found = await findChildren(session, spec, name, relation);
  if (state === 'made') await checkLeftBehind(session, spec, found);
  const children: ChildPlan[] = [];
  for (const child of found) children.push(await openChild(session, child, state));
  return { plan: { ...plan, children }, relation };
}
