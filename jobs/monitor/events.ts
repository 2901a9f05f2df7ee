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
