import { Log } from '../support/logger.js';
import { isFirstTime } from '../support/once.js';
import { LIBRARY, worded } from '../support/wording.js';

/** A log that gives each warning once. Windows come several times a second. */
export function warningOnce(log: Log): Log {
  const once: Log = new Log((warning) => {
    if (isFirstTime(once, worded(warning.message, LIBRARY))) log.onWarning(warning);
  });
  return once;
}
