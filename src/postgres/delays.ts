/** How often a lent client is looked at: an idle one sends a heartbeat, and the server is asked about a quiet one. */
export const CHECK_EVERY_MS = 5000;
/** For a login and one query on a connection of their own. */
export const PROBE_MS = 8000;
/** For a login of a borrowed pool that sets no limit itself. */
export const LOGIN_MS = 15_000;

/** How long a statement may go without a sign of life. */
export const SILENCE_MS = {
  /** The server is not working on it. */
  lost: 15_000,
  /** It is large and may still be on its way, or the server cannot be reached, or it is a store's and should be quick. */
  doubtful: 35_000,
  /** The server is up, and has no connection left on which to say more. */
  unknown: 600_000,
};

/** A transaction that has sent nothing for this long, not even a heartbeat, has lost its process. */
export const ABANDONED_MS = 40_000;

/** Others queue behind a request for a strong lock for this long. */
export const LOCK_TRY_MS = 750;
/** Autovacuum gives way only to one who has waited for `deadlock_timeout`, which is a second by default. */
export const LOCK_TRY_AUTOVACUUM_MS = 1200;
export const LOCK_PAUSE_MS = { first: 500, longest: 3000 };
