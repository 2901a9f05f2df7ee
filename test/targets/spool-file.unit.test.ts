import { expect, it } from 'vitest';
import { isTransient } from '../../src/support/transient.js';
import { SpoolFile } from '../../src/support/spool-file.js';
import { replaceFileCalls } from '../support/file-system.js';

it.each([
  ['ENOSPC', true],
  ['EACCES', false],
])('tells whether waiting can mend %s', async (code, passes) => {
  replaceFileCalls({ open: () => Promise.reject(Object.assign(new Error(code), { code })) });
  const error = await SpoolFile.open('copy', 'wait').catch((cause) => cause);
  expect(error.reason).toBe('temporaryFileFailed');
  expect(isTransient(error)).toBe(passes);
});
