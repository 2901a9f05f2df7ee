import { TidemarkError, type Facts } from '../../src/support/errors.js';
import type { Warning } from '../../src/support/logger.js';
import { redact } from '../../src/support/redact.js';
import { JOB, worded } from '../../src/support/wording.js';
import type { Activity } from './view.js';

interface EventBase {
  readonly time: Date;
  readonly level: 'debug' | 'info' | 'warn' | 'error';
  /** Null if it is about the whole job, or about several streams. */
  readonly stream: string | null;
  /** For people. It may quote a row's id or value, as errors do. */
  readonly message: string;
}

export type EventFacts =
  | { readonly type: 'state'; readonly state: Activity; readonly previous: Activity }
  | {
      readonly type: 'window';
      readonly rows: number;
      readonly deleted: number;
      readonly rescued: number;
      readonly durationMs: number;
    }
  | { readonly type: 'verified'; readonly wrong: number; readonly repaired: number }
  | {
      /** `failed` is an error that has ended a stream's attempt. `recovered` says that a warning's cause has passed. */
      readonly type: 'warning' | 'recovered' | 'failed';
      readonly reason: string;
      readonly facts: Readonly<Record<string, unknown>>;
    }
  | { readonly type: 'notice' };

/** Something that has happened in a running job. `JSON.stringify` takes it. */
export type JobEvent = EventBase & EventFacts;

/** Facts as JSON has them. An error among them becomes its reason and its message. */
export function plainFacts(facts: Facts): Facts {
  const plain = (_: string, value: unknown): unknown => {
    if (typeof value === 'bigint') return String(value);
    if (!(value instanceof Error)) return value;
    return { reason: value instanceof TidemarkError ? value.reason : 'general', message: redact(value.message) };
  };
  try {
    return JSON.parse(JSON.stringify(facts, plain));
  } catch {
    return {};
  }
}

export function eventOf({ message, reason, facts, isRecovery }: Warning): JobEvent {
  return {
    time: new Date(),
    level: isRecovery ? 'info' : 'warn',
    type: isRecovery ? 'recovered' : 'warning',
    stream: typeof facts.stream === 'string' ? facts.stream : null,
    message: redact(worded(message, JOB)),
    reason,
    facts: plainFacts(facts),
  };
}
