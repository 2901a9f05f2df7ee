// What the programs that follow random traffic share with their tests.
import { t } from 'tidemark';

/** `slot` numbers the ids, so that rows can be compared whatever a target makes of an `_id`. */
export const Stock = t.struct({
  _id: t.any(),
  slot: t.integer(),
  region: t.integer(),
  n: t.integer(),
  note: t.string().optional(),
});

/** A quarter of the writes take a document out of this. */
export const WHERE = { n: { $not: { $mod: [4, 0] } } };
