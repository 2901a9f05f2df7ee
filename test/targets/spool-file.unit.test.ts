import { open } from 'node:fs/promises';
import { expect, it, vi } from 'vitest';
import { isTransient } from '../../src/support/transient.js';
import { SpoolFile } from '../../src/targets/spool-file.js';

vi.mock('node:fs/promises', { spy: true });

it.each([
  ['ENOSPC', true],
  ['EACCES', false],
])('tells whether waiting can mend %s', async (code, passes) => {
  vi.mocked(open).mockRejectedValueOnce(Object.assign(new Error(code), { code }));
  const error = await SpoolFile.open('copy', 'wait').catch((cause) => cause);
  expect(error.reason).toBe('temporaryFileFailed');
  expect(isTransient(error)).toBe(passes);
});
