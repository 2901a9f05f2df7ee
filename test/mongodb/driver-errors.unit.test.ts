import { MongoServerError } from 'mongodb';
import { expect, it } from 'vitest';
import { isDriverError, isRetryable, serverCodeOf } from '../../src/mongodb/driver-errors.js';

it.each([
  [AbortSignal.abort().reason, [false, false, undefined]],
  [new MongoServerError({ code: 462 }), [true, true, 462]],
])('tells whether %s comes from the driver', (error, expected) => {
  expect([isDriverError(error), isRetryable(error), serverCodeOf(error)]).toEqual(expected);
});
