import { beforeAll } from 'vitest';
import { PAUSES_MS, WRONG_AFTER_MS } from '../../src/verify/delays.js';

/** For a file whose copies stand still, where waiting shows nothing. */
export function shortenDelays(): void {
  beforeAll(() => {
    const wrongAfter = { ...WRONG_AFTER_MS };
    const pauses = PAUSES_MS.splice(0, Infinity, 0, 5, 5, 5);
    Object.assign(WRONG_AFTER_MS, { still: 1, live: 1 });
    return () => {
      PAUSES_MS.splice(0, Infinity, ...pauses);
      Object.assign(WRONG_AFTER_MS, wrongAfter);
    };
  });
}
