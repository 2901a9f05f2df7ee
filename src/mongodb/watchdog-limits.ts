/** How often the watchdog looks at a client's sockets. It counts looks, so that a frozen process blames no connection. */
export const LOOK_MS = 4000;
/** How long the server has to say what it is working on, from connecting to its answer. */
export const PROBE_TIMEOUT_MS = 10_000;
/** How long a client that is closing waits for the server. */
export const CLOSE_TIMEOUT_MS = 2000;
