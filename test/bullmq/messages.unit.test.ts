import { describe, expect, it } from 'vitest';
import { packFailure, packMessage, unpackFailure, unpackWarnings } from '../../src/bullmq/messages.js';
import { HWMError, messageFor, SchemaMismatchError, WriteError } from '../../src/support/errors.js';
import { JOB, LIBRARY, resetCall, worded, type Audience } from '../../src/support/wording.js';

const remedy = (audience: Audience) => `Use ${resetCall(audience, 'm')}.`;
const report = { targets: [], deletes: 'none' } as const;

describe("a worker's error", () => {
  it('keeps its reason, the names among its facts, and its wording for each reader', () => {
    const packed = packFailure(new HWMError(remedy, { reason: 'targetGone', facts: { mark: 'm', value: 'secret' } }));
    expect(packed).not.toContain('secret');
    expect(JSON.parse(packed)).toMatchObject({ code: 'HWM', message: 'Use store.reset("m")', isOutage: false });
    const error = unpackFailure(packed, 'It');
    expect(error).toMatchObject({ code: 'HWM', reason: 'targetGone', facts: { mark: 'm' } });
    expect(error.message).toBe('It failed on a worker: Use store.reset("m").');
    expect(messageFor(error, JOB)).toBe('It failed on a worker: Use "tidemark hwm reset m --job <job file>".');
  });

  it("leaves a row's values behind", () => {
    const facts = { source: 'a', id: 1, path: '_id', expected: 'long', found: 'secret' };
    const errors = [
      new SchemaMismatchError('secret', { reason: 'idMismatch', ...facts }),
      new WriteError('secret', { reason: 'uniqueIndex', facts: { index: 'i' }, target: 't', written: 0, id: 'secret' }),
    ];
    for (const error of errors) {
      expect(packFailure(error)).not.toContain('secret');
      expect(unpackFailure(packFailure(error), 'It')).toMatchObject({ code: error.code, reason: error.reason });
    }
  });

  it.each(['{"code":"CONFIG","message":"No","isOutage":false}', 'No'])('is read without a reason: %s', (packed) => {
    const error = unpackFailure(packed, 'It');
    expect(error.reason).toBe(packed === 'No' ? 'writeFailed' : 'invalidConfig');
    expect(messageFor(error, JOB)).toBe('It failed on a worker: No.');
  });
});

describe("a worker's warning", () => {
  it('keeps its reason, and its wording for each reader', () => {
    const packed = JSON.parse(JSON.stringify(packMessage(remedy, 'targetEmptied', { target: 't' })));
    const [warning] = unpackWarnings({ ...report, warnings: [packed.message], packedWarnings: [packed] });
    expect(warning).toMatchObject({ reason: 'targetEmptied', facts: { target: 't' } });
    expect([LIBRARY, JOB].map((audience) => worded(warning.message, audience))).toEqual([LIBRARY, JOB].map(remedy));
  });

  it('is read as the plain text that earlier releases send', () => {
    const [{ message, reason }] = unpackWarnings({ ...report, warnings: ['Look.'] });
    expect([worded(message, JOB), reason]).toEqual(['Look.', 'workerWarning']);
  });
});
