import type { Logger } from '../support/logger.js';
import { isFirstTime } from '../support/once.js';

/** A logger that gives each warning once. Windows come several times a second. */
export function warningOnce(logger: Logger): Logger {
  const once: Logger = { warn: (message) => void (isFirstTime(once, message) && logger.warn(message)) };
  return once;
}
