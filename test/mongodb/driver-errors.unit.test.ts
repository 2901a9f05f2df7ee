import { MongoOperationTimeoutError, MongoServerError } from 'mongodb';
import { expect, it } from 'vitest';
import { isDriverError, isRetryable, isUnanswered, serverCodeOf } from '../../src/mongodb/driver-errors.js';

it.each([
  [AbortSignal.abort().reason, [false, false, false, undefined]],
  [new MongoOperationTimeoutError('Timed out'), [true, false, true, undefined]],
  [new MongoServerError({ code: 462 }), [true, true, false, 462]],
])('classifies %s', (error, expected) => {
  expect([isDriverError(error), isRetryable(error), isUnanswered(error), serverCodeOf(error)]).toEqual(expected);
});
