import { stepsOf } from '../../../nested/layout.js';
import type { TableName } from '../../../postgres/names.js';
import { Schema } from '../../../schema/schema.js';
import { ConfigError, messageFor } from '../../../support/errors.js';
import type { PendingField } from '../../evolution.js';
import { findRelation } from '../catalog.js';
import { findChildren, pathOfLevel, type Child } from '../children/find.js';
import { openChild } from '../open-table.js';
import type { PlannedColumn, TableSpec } from '../plan.js';
import { planMissing } from '../resolve.js';
import type { Session } from '../session.js';
import { evolveTable } from './evolve-table.js';
import { isOwnNumber, planEvolution } from './steps.js';

/** What a field of the document has needed. Without a column, it is a child table. */
export interface Outcome extends PendingField {
  readonly column?: PlannedColumn;
}

/** `plan` changes nothing, and `widen` only the columns of numbers that tidemark has made. */
export type Mode = 'plan' | 'evolve' | 'widen';

/** Takes a table and its children from one schema to another, in the session's transaction. */
export async function evolveAll(
  session: Session,
  from: TableSpec,
  spec: TableSpec,
  name: TableName,
  mode: Mode,
): Promise<Outcome[]> {
  const evolveOne = async (own: TableSpec, table: TableName, declared: Schema): Promise<Outcome[]> => {
    const plan = () => planEvolution(session, own, table, declared, mode === 'widen' ? isOwnNumber : undefined);
    const steps = mode === 'plan' ? ((await plan())?.steps ?? []) : await evolveTable(session, own.target, plan);
    return steps.map(({ column, obstacle }) => {
      const field = topFieldOf(own, column);
      return { field, column, obstacle: obstacle && { ...obstacle, field } };
    });
  };
  const topFieldOf = ({ layout, claim }: TableSpec, { field, index }: PlannedColumn): string => {
    if (!claim) return layout ? stepsOf(field.name)[0] : field.name;
    return index === 0 ? spec.layout!.source.fields[spec.layout!.idColumn].name : stepsOf(claim.path)[0];
  };
  const add = async (child: Child): Promise<Outcome> => {
    const [field] = stepsOf(child.spec.claim!.path);
    try {
      await planMissing(session, child.spec, child.name);
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error;
      const reason = error.reason === 'privilegeMissing' ? error.reason : 'tooManyColumns';
      return { field, obstacle: { field, reason, message: (audience) => messageFor(error, audience) } };
    }
    if (mode === 'evolve') await openChild(session, child, 'kept');
    return { field };
  };

  const relation = await findRelation(session, name);
  const children = relation ? await findChildren(session, spec, name, relation) : [];
  const outcomes = await evolveOne(spec, name, from.schema);
  for (const child of children) {
    const earlier = from.layout?.children.find((level) => pathOfLevel(level) === child.spec.claim!.path);
    if (child.relation) outcomes.push(...(await evolveOne(child.spec, child.name, earlier?.schema ?? new Schema([]))));
    // A table that has gone is left to the write, which warns of it.
    else if (!earlier) outcomes.push(await add(child));
  }
  return outcomes;
}
