import { WriteError } from '../support/errors.js';
import { printable, quote } from '../support/text.js';
import { classified } from '../support/transient.js';
import { andRunAgain } from '../support/wording.js';

/** How often a write reads rows again while they keep changing and none gets through. */
export const MAX_FRUITLESS_READS = 20;

function remedyFor(index: string): string {
  return `The source has not freed the value that the unique index ${quote(index)} guards: it holds it twice, or it is held by a row that onDelete has kept or that only the target has. The mark stays, and until that changes running again will not help: make that index non-unique, or remove one of the two rows`;
}

/** A row of a change mark's window that a unique index other than the id's has refused. The remedy is added to `fact`. */
export function refusedByUniqueIndex(
  index: string,
  fact: string,
  details: ConstructorParameters<typeof WriteError>[1],
): WriteError {
  return new WriteError(`${fact}. ${remedyFor(index)}.`, { ...details, reason: 'uniqueIndex', facts: { index } });
}

/**
 * In place of a refusal that the source has not confirmed. A read is no snapshot, so it can show a value twice that the
 * source never held twice. Only rows that are the same in consecutive reads prove that.
 */
export function unconfirmed({ target, written, cause, facts }: WriteError): WriteError {
  const index = facts.index ?? facts.constraint;
  const guard = typeof index === 'string' ? `the unique index ${quote(index)}` : 'a unique index';
  const error = new WriteError(
    (audience) =>
      `${printable(target)}: two rows need one value of ${guard}, which may have moved between them while the source was read. If this lasts, look for a value that the source holds twice, or make that index non-unique${andRunAgain(audience)}.`,
    { target, written, cause, reason: 'uniqueValueMoving', facts: { index } },
  );
  return classified(error, 'transient');
}

/** The remedy alone, which shows no value of the row. Undefined for any other error. */
export function uniqueIndexRemedyOf(error: WriteError): string | undefined {
  return error.reason === 'uniqueIndex' ? remedyFor(String(error.facts.index)) : undefined;
}
