import { expect } from 'vitest';
import { tierOf } from './test-files.js';

/** Passes on an injected URI, but never to a unit test: those must also pass where no server is started. */
export function sharedServer(uri: string | undefined): string {
  if (uri && tierOf(expect.getState().testPath ?? '') !== 'unit') return uri;
  throw new Error('No server was started for this file. Move the test to a file that is not named *.unit.test.ts.');
}
