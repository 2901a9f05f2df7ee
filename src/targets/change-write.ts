import type { Document } from 'mongodb';
import type { DataFrame } from '../batch/data-frame.js';
import type { RecordBatch } from '../batch/record-batch.js';
import type { TargetFacts } from '../changes/target-tracker.js';
import type { Schema } from '../schema/schema.js';
import { ConfigError } from '../support/errors.js';
import { printable } from '../support/text.js';
import { DELETED_AT, type OnDelete } from './options.js';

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

/** The settings of a writer that would keep a copy from following its source. */
export interface ChangeRules {
  readonly ifExists?: string;
  readonly operationType?: string;
  readonly upsertDocument?: boolean;
  readonly idFields?: readonly string[];
  readonly partitionBy?: readonly unknown[];
  readonly onDelete?: OnDelete;
}

/** The refusal of a target, or of a writer's settings. `fault` ends with the remedy. */
export function cannotFollow(target: string, fault: string): ConfigError {
  return new ConfigError(`${printable(target)} cannot follow a change stream: ${fault}.`);
}

/** `schema` is that of the frames, and matters only under `onDelete: 'mark'`. */
export function checkChangeRules(rules: ChangeRules, target: string, schema?: Schema): void {
  const { ifExists = 'append', operationType, upsertDocument, idFields = ['_id'], partitionBy = [] } = rules;
  const fault = [
    ifExists !== 'append' && `ifExists "${ifExists}" would act on the rows of earlier windows. Use "append"`,
    operationType === 'insert' && 'operationType "insert" cannot update a row. Use "replace" or "update"',
    upsertDocument === false && 'upsertDocument false would leave out new rows. Remove it',
    String(idFields) !== '_id' && 'a delete names only the _id, so idFieldList cannot name other fields. Remove it',
    partitionBy.length > 0 && 'a delete has only its _id, so partitionBy cannot place it. Remove it',
    rules.onDelete === 'mark' &&
      schema?.fields.some(({ name }) => name === DELETED_AT) &&
      `onDelete "mark" sets ${DELETED_AT}, and the schema has a field of that name. Leave the field out, or choose another onDelete`,
  ].find(Boolean);
  if (fault) throw cannotFollow(target, fault);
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
    deletes: (byBytes = false) => frame.deletes(byBytes),
    noteFilled: (identity) => targets.noteFilled({ ...target, identity }),
    noteShrunk: () => targets.noteShrunk(target),
  };
}
