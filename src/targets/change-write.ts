import type { Document } from 'mongodb';
import type { DataFrame } from '../batch/data-frame.js';
import type { RecordBatch } from '../batch/record-batch.js';
import type { TargetFacts } from '../changes/target-tracker.js';
import { checkChangeRules, type ChangeRules } from './change-rules.js';

export * from './change-rules.js';

export type { TargetFacts };

/** What a target needs to write a window of a change mark. */
export interface ChangeWrite {
  /** The source's collation, by which it holds ids equal or apart. */
  readonly collation: Document | undefined;
  /** False in a window of the first copy, whose ids are each new to the mark, and in an empty one. */
  readonly mayDelete: boolean;
  /**
   * The ids to delete, as a batch with the one column `_id`. Before the frame has been read this costs a read of its own.
   * `byBytes` is for a target that holds 1 and 1.0 apart: an id that came back in another form is then deleted in the old.
   */
  deletes(byBytes?: boolean): Promise<RecordBatch>;
  /** To be called once rows have gone into the target, which exists by then. */
  noteFilled(identity: string): void;
  /** To be called if the window has deleted rows and written none, by a target that has `isKnownEmpty`. */
  noteShrunk(): Promise<void>;
}

/** Undefined unless the frame is a window of a change mark. Throws, before anything is written, if it must not go there. */
export async function beginChangeWrite(
  frame: DataFrame,
  rules: ChangeRules,
  target: TargetFacts,
): Promise<ChangeWrite | undefined> {
  const { changes } = frame;
  if (!changes) return undefined;
  checkChangeRules(rules, target.name, frame.schema);
  changes.requireIds();
  const { targets, collation, ids } = changes.window.facts;
  await targets.enter(target, frame.provenance!.steps.length > 0);
  return {
    collation,
    mayDelete: ids.size > 0,
    deletes: () => frame.deletes(),
    noteFilled: (identity) => targets.noteFilled({ ...target, identity }),
    noteShrunk: () => targets.noteShrunk(target),
  };
}
