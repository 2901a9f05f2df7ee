import { ServerCode } from '../../mongodb/driver-errors.js';
import type { WriteFault } from '../../mongodb/write-channel.js';
import { messageOf, printable, shorten } from '../../support/text.js';
import { DELETED_AT } from '../options.js';

/** A row that cannot be written, by its offset in its request. A delete has none. The write adds the id and the counts. */
export class RefusedRow extends Error {
  constructor(
    readonly start: number | undefined,
    fault: string,
    readonly remedy: string,
    sent?: WriteFault,
  ) {
    super(fault, sent && { cause: faultAsError(sent) });
  }
}

export function faultAsError(fault: WriteFault): Error {
  return Object.assign(new Error(fault.errmsg), fault);
}

/** Undefined unless a unique index other than that of `_id` has refused the row. */
export function uniqueIndexOf({ cause }: { readonly cause?: unknown }): string | undefined {
  const fault = cause as WriteFault | undefined;
  if (fault?.code !== ServerCode.DuplicateKey) return undefined;
  const name = / index: (.*?)(?: collation: \{.*?\})? dup key: /s.exec(fault.errmsg)?.[1];
  return name === '_id_' ? undefined : name;
}

export function refusedByServer(start: number, fault: WriteFault): RefusedRow {
  if (fault.code === ServerCode.DocumentValidationFailure) {
    const details = printable(shorten(JSON.stringify(fault.errInfo?.details ?? {}), 400));
    return new RefusedRow(
      start,
      `it fails the collection's validator (${details})`,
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
  return new RefusedRow(start, messageOf(fault.errmsg), remedy, fault);
}

export function refusedDelete(fault: WriteFault): RefusedRow {
  const remedy =
    fault.code === ServerCode.DocumentValidationFailure
      ? `Let the collection's validator allow a date in ${DELETED_AT}, or choose another onDelete.`
      : 'Fix the target, or choose another onDelete.';
  return new RefusedRow(undefined, messageOf(fault.errmsg), remedy, fault);
}
