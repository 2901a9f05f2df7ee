import { MISSING, type Mismatch } from '../bson/mismatch.js';
import { SchemaMismatchError } from '../support/errors.js';
import { printable, shorten, show } from '../support/text.js';

function remedyFor({ found, isAboutType }: Mismatch, noun: string): string {
  if (!isAboutType) return `Fix the ${noun}.`;
  if (found === MISSING) return `Fix the ${noun}, or declare the field .optional() or .nullable().`;
  if (found === 'null') return `Fix the ${noun}, or declare the field .nullable().`;
  return `Fix the ${noun}, or declare the field with a type that fits, such as t.any().`;
}

/** Who is to blame: a document of a collection, or a row that the user's code gave, counted from 0. */
export interface Culprit {
  readonly source: string;
  readonly id: unknown;
  readonly rowNumber?: number;
}

export function mismatchError(mismatch: Mismatch, { source, id, rowNumber }: Culprit): SchemaMismatchError {
  const { path, expected, found } = mismatch;
  const noun = rowNumber === undefined ? 'document' : 'row';
  const subject =
    id !== undefined ? `${noun} _id ${show(id)}` : rowNumber === undefined ? 'a document' : `row ${rowNumber}`;
  const fault = path ? `has ${found} at ${shorten(path, 400)}` : `is ${found}`;
  return new SchemaMismatchError(
    `${printable(source)}: ${subject} ${fault}, where the schema expects ${expected}. ${remedyFor(mismatch, noun)}`,
    { source, id, path, expected, found },
  );
}
