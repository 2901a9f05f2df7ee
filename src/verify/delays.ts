/** How long a row must differ, unchanged in the source, to be wrong. The longer time is for a copy that may be live. */
export const WRONG_AFTER_MS = { still: 750, live: 3000 };
/** Before each look at the suspects. */
export const PAUSES_MS = [0, 250, 500, 750, 750, 750, 1000, 1000, 1000];
