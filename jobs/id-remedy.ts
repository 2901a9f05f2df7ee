import { SchemaMismatchError, WriteError, type TidemarkError } from '../src/support/errors.js';

const START_AGAIN =
  'A table or a folder holds such ids in another form, so then remove it, and reset its mark with "tidemark hwm reset".';

/** An id cannot be rescued, so one that does not fit stops its stream. This adds the steps that get a job going again. */
export function withIdRemedy(error: TidemarkError): TidemarkError {
  if (error instanceof SchemaMismatchError && error.reason === 'idMismatch')
    return new SchemaMismatchError(`${error.message} ${START_AGAIN}`, error);
  if (error instanceof WriteError && error.reason === 'unstorableId')
    return new WriteError(`${error.message} ${START_AGAIN}`, error);
  return error;
}
