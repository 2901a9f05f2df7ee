/** Stands in for `src/mongodb/watchdog-limits.ts`. A probe keeps time enough for a busy machine. */
export const LOOK_MS = 200;
export const PROBE_TIMEOUT_MS = 10_000;
export const CLOSE_TIMEOUT_MS = 200;
