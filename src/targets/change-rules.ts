import type { Schema } from '../schema/schema.js';
import { ConfigError } from '../support/errors.js';
import { printable } from '../support/text.js';
import { worded, type Wording } from '../support/wording.js';
import { DELETED_AT, type CommonWriteRules } from './options.js';

/** The settings of a writer that would keep a copy from following its source. */
export interface ChangeRules extends Partial<Omit<CommonWriteRules, 'idFieldList' | 'onProgress'>> {
  readonly idFields?: readonly string[];
  readonly partitionBy?: readonly unknown[];
}

/** The refusal of a target, or of a writer's settings. `fault` ends with the remedy. */
export function cannotFollow(target: string, fault: Wording, option?: string): ConfigError {
  const message: Wording = (audience) =>
    `${printable(target)} cannot follow a change stream: ${worded(fault, audience)}.`;
  return new ConfigError(message, { reason: 'cannotFollow', facts: { target, option } });
}

/** `schema` is that of the frames, and matters only under `onDelete: 'mark'`. */
export function checkChangeRules(rules: ChangeRules, target: string, schema?: Schema): void {
  const { ifExists = 'append', operationType, upsertDocument, idFields = ['_id'], partitionBy = [] } = rules;
  const clashesWithMark = rules.onDelete === 'mark' && schema?.fields.some(({ name }) => name === DELETED_AT);
  const faults = {
    ifExists: ifExists !== 'append' && `ifExists "${ifExists}" would act on the rows of earlier windows. Use "append"`,
    operationType:
      operationType === 'insert' && 'operationType "insert" cannot update a row. Use "replace" or "update"',
    upsertDocument: upsertDocument === false && 'upsertDocument false would leave out new rows. Remove it',
    idFieldList:
      String(idFields) !== '_id' && 'a delete names only the _id, so idFieldList cannot name other fields. Remove it',
    partitionBy: partitionBy.length > 0 && 'a delete has only its _id, so partitionBy cannot place it. Remove it',
    onDelete:
      clashesWithMark &&
      `onDelete "mark" sets ${DELETED_AT}, and the schema has a field of that name. Leave the field out, or choose another onDelete`,
  };
  for (const [option, fault] of Object.entries(faults)) if (fault) throw cannotFollow(target, fault, option);
}
