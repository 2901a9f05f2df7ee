import { is, type Rule } from './options.js';

/** Where messages go. `console` and a pino logger both fit. */
export interface Logger {
  debug?(message: string): void;
  info?(message: string): void;
  warn(message: string): void;
}

export const isLogger: Rule = is.objectWith('an object with a warn method, such as console', 'warn');

export const defaultLogger: Logger = {
  warn: (message) => void process.stderr.write(`tidemark: ${message}\n`),
};
