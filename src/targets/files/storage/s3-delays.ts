export const DELAYS_MS = {
  /** A request is looked at this often. Silence is counted in looks, so a pause of our own process does not count. */
  tick: 1000,
  /** Before keys that the store could not remove are sent again. It doubles each time. */
  removePause: 200,
};
/** How long a request may go without moving a byte. */
export const SILENT_TICKS = 20;
/** For a large one: its last megabytes leave the system's buffers unseen, or the store has many keys or parts to work on. */
export const SILENT_TICKS_IF_LARGE = 45;
