import { is, type Rule } from './options.js';
import { redact } from './redact.js';

/** Where messages go. `console` and a pino logger both fit. */
export interface Logger {
  debug?(message: string): void;
  info?(message: string): void;
  warn(message: string): void;
}

export const isLogger: Rule = is.objectWith('an object with a warn method, such as console', 'warn');

/** A logger that passes no password on. */
export function redacting(logger: Logger): Logger {
  return {
    debug: (message) => logger.debug?.(redact(message)),
    info: (message) => logger.info?.(redact(message)),
    warn: (message) => logger.warn(redact(message)),
  };
}

export const defaultLogger: Logger = {
  warn: (message) => void process.stderr.write(`tidemark: ${redact(message)}\n`),
};
