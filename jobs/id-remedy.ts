import { SchemaMismatchError, WriteError, type TidemarkError } from '../src/support/errors.js';

const WAY_OUT =
  'In a schema file, t.any() is "type": "string", "metadata": { "tidemark": { "type": "any" } }. ' +
  'A table or a folder holds such ids in another form, so then remove it, and reset its mark with "tidemark hwm reset".';

/** An id cannot be rescued, so one that does not fit stops its stream. This adds the steps that get a job going again. */
export function withIdRemedy(error: TidemarkError): TidemarkError {
  const message = `${error.message} ${WAY_OUT}`;
  if (error instanceof SchemaMismatchError && error.reason === 'idMismatch')
    return new SchemaMismatchError(message, error);
  if (error instanceof WriteError && error.reason === 'unstorableId') return new WriteError(message, error);
  return error;
}
