import type { Facts } from './errors.js';
import { isFirstTime } from './once.js';
import { is, type Rule } from './options.js';
import { redact, redactFacts } from './redact.js';
import { LIBRARY, worded, type Audience, type Wording } from './wording.js';

/** Where messages go. `console` and a pino logger both fit. */
export interface Logger {
  debug?(message: string): void;
  info?(message: string): void;
  warn(message: string): void;
}

export const isLogger: Rule = is.objectWith('an object with a warn method, such as console', 'warn');

export const defaultLogger: Logger = { warn: (message) => void process.stderr.write(`tidemark: ${message}\n`) };

/** A warning as data. Like an error's, its `reason` never changes. */
export interface Warning {
  readonly message: Wording;
  readonly reason: string;
  readonly facts: Facts;
  /** Set where it says that the cause of an earlier warning has passed. */
  readonly isRecovery?: boolean;
}

/** Gets what a log passes on, beside the log's own reader. */
export interface LogSubscriber {
  onWarning(warning: Warning): void;
  onNotice(message: string): void;
}

/** What tidemark's own code writes to. It passes no password on. */
export class Log {
  private readonly subscribers = new Set<LogSubscriber>();

  constructor(
    private readonly write: (warning: Warning) => void,
    private readonly details: Omit<Logger, 'warn'> & { notice?(message: string): void } = {},
  ) {}

  /** Gives the call that ends the subscription. */
  subscribe(subscriber: LogSubscriber): () => void {
    this.subscribers.add(subscriber);
    return () => void this.subscribers.delete(subscriber);
  }

  onWarning(warning: Warning): void {
    this.write(warning);
    for (const subscriber of this.subscribers) subscriber.onWarning(warning);
  }

  debug(message: string): void {
    this.details.debug?.(redact(message));
  }

  info(message: string): void {
    this.details.info?.(redact(message));
  }

  /** An `info` that the command shows too. */
  notice(message: string): void {
    this.details[this.details.notice ? 'notice' : 'info']?.(redact(message));
    for (const subscriber of this.subscribers) subscriber.onNotice(redact(message));
  }

  /** The reason is optional only so that this passes for a `Logger` among options. Lint demands one. */
  warn(message: Wording, reason: string = 'general', facts?: Facts): void {
    this.onWarning({ message, reason, facts: redactFacts(facts) });
  }

  recovered(message: Wording, facts?: Facts): void {
    this.onWarning({ message, reason: 'recovered', facts: redactFacts(facts), isRecovery: true });
  }

  /** A log that gives each warning once. */
  withoutRepeats(): Log {
    const once: Log = new Log(
      (warning) => isFirstTime(once, worded(warning.message, LIBRARY)) && this.onWarning(warning),
    );
    return once;
  }
}

/** A user's logger gets each warning as a text, worded for `audience`. A recovery is `info`, if the logger has that. */
export function logFor(logger: Logger | Log = defaultLogger, audience: Audience = LIBRARY): Log {
  if (logger instanceof Log) return logger;
  return new Log(({ message, isRecovery }) => {
    logger[isRecovery && logger.info ? 'info' : 'warn']!(redact(worded(message, audience)));
  }, logger);
}

export const defaultLog: Log = logFor();
