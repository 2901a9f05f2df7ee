import { SchemaMismatchError, WriteError, type TidemarkError } from '../src/support/errors.js';
import { JOB, resetCall } from '../src/support/wording.js';

/** An id cannot be rescued, so one that does not fit stops its stream. This adds the steps that get a job going again. */
export function withIdRemedy(error: TidemarkError, mark: string | undefined): TidemarkError {
  const reset = mark === undefined ? '' : `, and reset its mark with ${resetCall(JOB, mark)}`;
  const startAgain = `A table or a folder holds such ids in another form, so then remove it${reset}.`;
  if (error instanceof SchemaMismatchError && error.reason === 'idMismatch')
    return new SchemaMismatchError(`${error.message} ${startAgain}`, error);
  if (error instanceof WriteError && error.reason === 'unstorableId')
    return new WriteError(`${error.message} ${startAgain}`, error);
  return error;
}
