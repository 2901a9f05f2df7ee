import { WriteError } from '../support/errors.js';
import { quote } from '../support/text.js';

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

/** The remedy alone, which shows no value of the row. Undefined for any other error. */
export function uniqueIndexRemedyOf(error: WriteError): string | undefined {
  return error.reason === 'uniqueIndex' ? remedyFor(String(error.facts.index)) : undefined;
}
