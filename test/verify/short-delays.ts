/** Stands in for `src/verify/delays.ts` in tests whose copies stand still, where waiting shows nothing. */
export const WRONG_AFTER_MS = { still: 1, live: 1 };
export const PAUSES_MS = [0, 5, 5, 5];
