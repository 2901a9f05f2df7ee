import { spelling } from '../../schema/spelling.js';
import { quote } from '../../support/text.js';
import { cannotFollow } from '../change-rules.js';
import { mayHoldText } from '../id-types.js';
import { foldsText, retyping, type TableSpec, type TablePlan } from './plan.js';

/** Throws for ids that no table can follow. `isCollated` says that the source has a collation. */
export function checkSourceIds({ target, schema, options }: TableSpec, isCollated: boolean): void {
  const id = schema.idType;
  if (id?.shape.kind === 'binary') {
    throw cannotFollow(
      target,
      (audience) =>
        `bytea loses the subtype of a binary _id, by which the source tells ids apart. Declare _id as ${spelling(audience, 'any')} or ${audience.isJob ? 'as a UUID' : 't.uuid()'}`,
    );
  }
  if (isCollated && options.onDelete !== 'delete' && mayHoldText(schema, ['_id'])) {
    throw cannotFollow(
      target,
      `the source's collation holds ids equal that a table holds apart, so under onDelete "${options.onDelete}" an id that returns in another spelling would get a second row. Write with onDelete "delete"`,
    );
  }
}

/** Throws unless this table holds all ids apart. The hex of an ObjectId has one letter case. */
export function checkIdColumn({ schema }: TableSpec, { target, sql, ids }: TablePlan): void {
  const folding = ids.find(foldsText);
  if (!folding || !mayHoldText(schema, ['_id'])) return;
  throw cannotFollow(
    target,
    `the column ${quote(folding.name)} holds different texts equal, so rows would merge. Run: ${retyping(sql, folding)}`,
  );
}
