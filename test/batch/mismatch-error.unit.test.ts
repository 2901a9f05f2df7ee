import { DataFrame, parseSchema, t, type Schema, type SchemaMismatchError } from 'tidemark';
import { expect, it } from 'vitest';
import { messageFor } from '../../src/support/errors.js';
import { JOB } from '../../src/support/wording.js';

const schema = t.struct({ _id: t.integer(), n: t.integer() });

function errorFor(row: object): Promise<SchemaMismatchError> {
  const reading = DataFrame.from([row], schema as Schema<object>).toArray();
  return reading.then(
    () => expect.unreachable(),
    (error) => error,
  );
}

it.each([
  [{ _id: 'a', n: 1 }, 'idMismatch'],
  [{ _id: null, n: 1 }, 'schemaMismatch'],
  [{ _id: 1, n: 'a' }, 'schemaMismatch'],
  [{ _id: 1 }, 'schemaMismatch'],
])('gives %o the reason %s, and names code only to a program', async (row, reason) => {
  const error = await errorFor(row);
  expect(error.reason).toBe(reason);
  expect(error.message).toMatch(/\.(any|nullable)\(\)/);
  expect(messageFor(error, JOB)).not.toContain('()');
});

it('spells any for a job as a schema file does', async () => {
  const [, keys] = /in a schema file: (.*)\)/.exec(messageFor(await errorFor({ _id: 'a', n: 1 }), JOB))!;
  const { fields } = parseSchema(`{ "type": "struct", "fields": [{ "name": "_id", ${keys} }] }`);
  expect(String(fields[0].type)).toBe('any');
});
