import type { Document } from 'mongodb';
import type { DataType } from '../../schema/data-type.js';
import { quote } from '../../support/text.js';
import { cannotFollow, checkChangeRules } from '../change-write.js';
import { idTypeOf, mayHoldText } from '../id-risks.js';
import { foldsText, retyping, type Purpose, type TablePlan } from './plan.js';

function isBinary({ shape }: DataType): boolean {
  return shape.kind === 'binary';
}

/** Throws unless any table can follow the source. `collation` is the source's. */
export function checkFollowing({ target, schema, options }: Purpose, collation: Document | undefined): void {
  checkChangeRules(options, target, schema);
  const id = idTypeOf(schema);
  if (id && isBinary(id)) {
    throw cannotFollow(
      target,
      'bytea loses the subtype of a binary _id, by which the source tells ids apart. Declare _id as t.any() or t.uuid()',
    );
  }
  if (collation && options.onDelete !== 'delete' && mayHoldText(schema, ['_id'])) {
    throw cannotFollow(
      target,
      `the source's collation holds ids equal that a table holds apart, so under onDelete "${options.onDelete}" an id that returns in another spelling would get a second row. Write with onDelete "delete"`,
    );
  }
}

/** Throws unless this table holds all ids apart. The hex of an ObjectId has one letter case. */
export function checkFollower({ schema }: Purpose, { target, sql, ids }: TablePlan): void {
  const folding = ids.find(foldsText);
  if (!folding || !mayHoldText(schema, ['_id'])) return;
  throw cannotFollow(
    target,
    `the column ${quote(folding.name)} holds different texts equal, so rows would merge. Run: ${retyping(sql, folding)}`,
  );
}
