import { ServerCode } from '../../mongodb/driver-errors.js';
import type { WriteFault } from '../../mongodb/write-channel.js';
import { isObject } from '../../support/options.js';
import { messageOf, printable, quote, shorten } from '../../support/text.js';
import { DELETED_AT } from '../options.js';

const NESTED_RULES = [
  'details',
  'schemaRulesNotSatisfied',
  'propertiesNotSatisfied',
  'clausesNotSatisfied',
  'schemasNotSatisfied',
];

/** A row that cannot be written, by its offset in its request. A delete has none. The write adds the id and the counts. */
export class RefusedRow extends Error {
  constructor(
    readonly start: number | undefined,
    fault: string,
    readonly remedy: string,
    sent?: WriteFault,
  ) {
    super(fault, sent && { cause: refusalAsError(sent) });
  }
}

/** The server's words for a refusal, without the values that it quotes. Those come after a colon, a bracket or a quote. */
function describe(fault: WriteFault): string {
  const index = indexOf(fault);
  if (index !== undefined) return `E11000 duplicate key in the index ${quote(index)}`;
  const [words] = fault.errmsg
    .split(' :: caused by :: ')
    .at(-1)!
    .split(/[:{["]/);
  return `${messageOf(words.trim())} (code ${fault.code})`;
}

/** The fields and the rules that a validator's report names. Its other parts quote the row. */
function rulesIn(part: unknown): string[] {
  if (Array.isArray(part)) return part.flatMap(rulesIn);
  if (!isObject(part)) return [];
  const { propertyName, operatorName, missingProperties, specifiedAs } = part;
  const fields = String(operatorName).startsWith('$') && isObject(specifiedAs) ? Object.keys(specifiedAs) : [];
  const names = [propertyName, fields, operatorName, missingProperties]
    .flat()
    .filter((name) => typeof name === 'string');
  return [...names, ...NESTED_RULES.flatMap((key) => rulesIn(part[key]))];
}

export function faultAsError(fault: WriteFault): Error {
  return Object.assign(new Error(fault.errmsg), fault);
}

/** A program can read all that the server said, but printing the error shows no value of the row. */
function refusalAsError(fault: WriteFault): Error {
  const hidden = Object.entries(fault).map(([key, value]) => [
    key,
    { value, writable: true, enumerable: key === 'code' },
  ]);
  return Object.defineProperties(new Error(describe(fault)), Object.fromEntries(hidden));
}

function indexOf({ code, errmsg }: WriteFault): string | undefined {
  if (code !== ServerCode.DuplicateKey) return undefined;
  return / index: (.*?)(?: collation: \{.*?\})? dup key: /s.exec(errmsg)?.[1];
}

/** Undefined unless a unique index other than that of `_id` has refused the row. */
export function uniqueIndexOf(fault: WriteFault | undefined): string | undefined {
  const name = fault && indexOf(fault);
  return name === '_id_' ? undefined : name;
}

export function refusedByServer(start: number, fault: WriteFault): RefusedRow {
  if (fault.code === ServerCode.DocumentValidationFailure) {
    const rules = printable(shorten([...new Set(rulesIn(fault.errInfo))].join(', '), 400));
    return new RefusedRow(
      start,
      `it fails the collection's validator (${rules})`,
      'Fix the row or the validator.',
      fault,
    );
  }
  const remedy =
    fault.code === ServerCode.DuplicateKey
      ? 'Remove the duplicate, or replace by that key with operationType and idFieldList.'
      : fault.code === ServerCode.ImmutableField
        ? "If the target's collation holds two ids equal that differ in the source, create the target with the source's collation."
        : 'Fix the row or the target.';
  return new RefusedRow(start, describe(fault), remedy, fault);
}

export function refusedDelete(fault: WriteFault): RefusedRow {
  const remedy =
    fault.code === ServerCode.DocumentValidationFailure
      ? `Let the collection's validator allow a date in ${DELETED_AT}, or choose another onDelete.`
      : 'Fix the target, or choose another onDelete.';
  return new RefusedRow(undefined, describe(fault), remedy, fault);
}
