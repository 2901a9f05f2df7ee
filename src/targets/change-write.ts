import type { Document } from 'mongodb';
import type { DataFrame } from '../batch/data-frame.js';
import type { RecordBatch } from '../batch/record-batch.js';
import type { TargetFacts } from '../changes/target-book.js';
import { ConfigError } from '../support/errors.js';
import { printable } from '../support/text.js';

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
}

/** The settings of a writer that would keep a copy from following its source. */
export interface ChangeRules {
  readonly ifExists?: string;
  readonly operationType?: string;
  readonly upsertDocument?: boolean;
  readonly idFields?: readonly string[];
  readonly partitionBy?: readonly unknown[];
}

export function checkChangeRules(rules: ChangeRules, target: string): void {
  const { ifExists = 'append', operationType, upsertDocument, idFields = ['_id'], partitionBy = [] } = rules;
  const fault = [
    ifExists !== 'append' && `ifExists "${ifExists}" would act on the rows of earlier windows. Use "append"`,
    operationType === 'insert' && 'operationType "insert" cannot update a row. Use "replace" or "update"',
    upsertDocument === false && 'upsertDocument false would leave out new rows. Remove it',
    String(idFields) !== '_id' && 'a delete names only the _id, so idFieldList cannot name other fields. Remove it',
    partitionBy.length > 0 && 'a delete has only its _id, so partitionBy cannot place it. Remove it',
  ].find(Boolean);
  if (fault) throw new ConfigError(`${printable(target)} cannot follow a change stream: ${fault}.`);
}

/** Undefined unless the frame is a window of a change mark. Throws, before anything is written, if it must not go there. */
export async function beginChangeWrite(
  frame: DataFrame,
  rules: ChangeRules,
  target: TargetFacts,
): Promise<ChangeWrite | undefined> {
  const { changes } = frame;
  if (!changes) return undefined;
  checkChangeRules(rules, target.name);
  changes.requireIds();
  const { targets, collation, ids } = changes.window.facts;
  await targets.enter(target);
  return {
    collation,
    mayDelete: ids.size > 0,
    deletes: (byBytes = false) => frame.deletes(byBytes),
    noteFilled: (identity) => targets.noteFilled({ ...target, identity }),
  };
}
