/** Stands in for `src/postgres/delays.ts`. A probe keeps time enough for a busy machine. */
export const CHECK_EVERY_MS = 150;
export const PROBE_MS = 4000;
export const LOGIN_MS = 1500;
export const SILENCE_MS = { lost: 900, doubtful: 1500, unknown: 60_000 };
export const ABANDONED_MS = 2500;
export const LOCK_TRY_MS = 100;
export const LOCK_TRY_AUTOVACUUM_MS = 1200;
export const LOCK_PAUSE_MS = { first: 50, longest: 100 };
