import { flatName, PARENT_ID, type ChildLevel } from '../../../nested/layout.js';
import { literal, qualified, type TableName } from '../../../postgres/names.js';
import { Schema } from '../../../schema/schema.js';
import { ConfigError } from '../../../support/errors.js';
import { printable, quote } from '../../../support/text.js';
import { substituteFor } from '../../../support/unique-names.js';
import { overwrites } from '../../if-exists.js';
import { findLocation, findRelation, mayHideRows, type Relation } from '../catalog.js';
import { isTooLong, wantedName, type Naming } from '../column-names.js';
import type { TableSpec } from '../plan.js';
import type { Session } from '../session.js';
import { childClaimOf, childComment, claimedChildren, type ChildClaim } from './claims.js';

/** The table of one array. */
export interface Child {
  readonly spec: TableSpec;
  readonly name: TableName;
  /** Undefined if it has yet to be made. */
  readonly relation: Relation | undefined;
  /** Whether the schema no longer has its array. Its spec has only `_parent_id` then. */
  readonly isFormer: boolean;
}

export function pathOfLevel({ arrays }: ChildLevel): string {
  return flatName(arrays.flat());
}

export function wantedChildName({ of, path }: Omit<ChildClaim, 'name'>, naming: Naming): string {
  return `${of}__${wantedName(path, naming)}`;
}

/** Throws unless the table is the child that `spec` is for, or, if that is for none, no child at all. */
export function checkClaim({ target, claim }: TableSpec, { table }: TableName, relation: Relation): void {
  const held = childClaimOf(table, relation);
  if (held?.of === claim?.of && held?.path === claim?.path) return;
  const adopting = (wanted: ChildClaim): string =>
    `COMMENT ON TABLE ${qualified({ schema: relation.schema, table })} IS ${literal(childComment(wanted))}`;
  const fault = held
    ? `holds the array ${quote(held.path)} of the table ${quote(held.of)}. Give one of the two another target`
    : `is needed for the array ${quote(claim!.path)} of the table ${quote(claim!.of)}, and is another stream's or your own. Rename it, or choose another target. If it is meant for that array, run: ${printable(adopting(claim!))}`;
  throw new ConfigError(`${printable(target)} ${fault}.`, { reason: 'tableTaken', facts: { target } });
}

/** Throws if the children of a missing table have rows, which may belong to a backup that it was renamed to. */
export async function checkLeftBehind(
  session: Session,
  { target }: TableSpec,
  children: readonly Child[],
): Promise<void> {
  const left: string[] = [];
  for (const { name, relation } of children) {
    if (!relation) continue;
    const sql = qualified({ schema: relation.schema, table: name.table });
    const isHidden = !relation.privileges.includes('SELECT') || (await mayHideRows(session, relation));
    if (isHidden || (await session.rows(`select from ${sql} limit 1`)).length > 0) left.push(sql);
  }
  if (left.length === 0) return;
  const tables = printable(left.join(', '));
  throw new ConfigError(
    `${printable(target)} is gone, and has left child rows in ${tables}. To keep them, rename each such table. Otherwise run: DROP TABLE ${tables}.`,
    { reason: 'childrenLeft', facts: { target } },
  );
}

/** A child keeps the name that it has. The order of the arrays has no bearing on a new one. */
function nameChildren(of: string, paths: readonly string[], naming: Naming, held: readonly ChildClaim[]): ChildClaim[] {
  const claims = [...held];
  for (const path of paths.toSorted()) {
    if (claims.some((claim) => claim.path === path)) continue;
    const wanted = wantedChildName({ of, path }, naming);
    const isFree = !isTooLong(wanted) && !claims.some(({ name }) => name === wanted);
    claims.push({ of, path, name: isFree ? wanted : substituteFor(wanted, JSON.stringify([of, path])) });
  }
  return claims;
}

/**
 * The children of the spec's layout in its order, and then the former ones. `relation` is their parent, if that exists.
 * It changes nothing, and throws for a name that is taken.
 */
export async function findChildren(
  session: Session,
  spec: TableSpec,
  parent: TableName,
  relation: Relation | undefined,
): Promise<Child[]> {
  const { layout, options } = spec;
  if (!layout || options.nested !== 'tables') return [];
  const schema = relation?.schema ?? (await findLocation(session, parent)).schema ?? undefined;
  const paths = layout.children.map(pathOfLevel);
  const claims = nameChildren(parent.table, paths, options, await claimedChildren(session, { ...parent, schema }));
  const onlyId = new Schema([{ name: PARENT_ID, type: layout.source.fields[layout.idColumn].type }]);
  const ordered = [
    ...paths.map((path) => claims.find((claim) => claim.path === path)!),
    ...claims.filter(({ path }) => !paths.includes(path)),
  ];
  const ifExists = relation && !overwrites(options.ifExists) ? 'append' : 'overwrite';
  const children: Child[] = [];
  for (const [index, claim] of ordered.entries()) {
    const level = layout.children.at(index);
    const name = { schema, table: claim.name };
    const own: TableSpec = {
      target: parent.schema === undefined ? claim.name : `${parent.schema}.${claim.name}`,
      schema: level?.schema ?? onlyId,
      options: { ...options, idFields: level?.key ?? [PARENT_ID], operationType: 'insert', ifExists },
      followsChanges: false,
      level,
      claim,
    };
    const found = await findRelation(session, name);
    if (found) checkClaim(own, name, found);
    children.push({ spec: own, name, relation: found, isFormer: !level });
  }
  return children;
}
