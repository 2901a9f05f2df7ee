import { abortable, anySignal } from '../support/abort.js';
import { systemClock, type Clock } from '../support/clock.js';

/** At this rate the largest reply is paid for in three minutes, well before the server ends an idle cursor. */
export const MIN_BYTES_PER_SECOND = 100_000;
/** A reply is to take this much of the rate. Two of them and the credit are 7% of five seconds. */
const REPLY_MS = 125;
/** Time that went unused and may be made up for, as after a late timer. */
const CREDIT_MS = 100;
/** A few small documents say little about the next ones. */
const MAX_GROWTH = 8;

export interface Turn {
  /** Goes before all that are not. */
  readonly isUrgent?: boolean | undefined;
  readonly signal?: AbortSignal | undefined;
  /** Counted while the reply is on its way, so that requests side by side cannot all take the same turn. */
  readonly expectedBytes?: number;
}

/** Keeps the replies of one connection to a rate. It waits between requests, so the server never waits on us. */
export class Throttle {
  readonly replyBytes: number;
  /** The time by which the rate allows for all that has been read. */
  private paidAt = -Infinity;
  private readonly urgent = new Set<() => void>();
  private readonly others = new Set<() => void>();
  private cancelTimer: (() => void) | undefined;

  constructor(
    readonly bytesPerSecond: number,
    private readonly clock: Clock = systemClock,
  ) {
    this.replyBytes = (bytesPerSecond * REPLY_MS) / 1000;
  }

  /** Sends a request when its turn has come, and counts its reply. */
  async run<Reply>(turn: Turn, send: () => Promise<Reply>, sizeOf: (reply: Reply) => number): Promise<Reply> {
    const { isUrgent, signal, expectedBytes = 0 } = turn;
    signal?.throwIfAborted();
    const queue = isUrgent ? this.urgent : this.others;
    let admit!: () => void;
    const admitted = new Promise<void>((resolve) => {
      admit = () => {
        this.count(expectedBytes);
        resolve();
      };
    });
    queue.add(admit);
    this.dispatch();
    try {
      await abortable(admitted, signal);
    } finally {
      if (queue.delete(admit)) this.dispatch();
    }
    const reply = await send();
    this.count(sizeOf(reply) - expectedBytes);
    this.dispatch();
    return reply;
  }

  private count(bytes: number): void {
    this.paidAt = Math.max(this.paidAt, this.clock.now() - CREDIT_MS) + (1000 * bytes) / this.bytesPerSecond;
  }

  private dispatch(): void {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
    for (;;) {
      // Urgent requests may be one reply ahead, or the others would take a turn between any two of them.
      const [queue, aheadMs] = this.urgent.size > 0 ? [this.urgent, REPLY_MS] : [this.others, 0];
      const [admit] = queue;
      if (!admit) return;
      const waitMs = this.paidAt - aheadMs - this.clock.now();
      if (waitMs > 0) return void (this.cancelTimer = this.clock.after(Math.ceil(waitMs), () => this.dispatch()));
      queue.delete(admit);
      admit();
    }
  }
}

/** Sizes the replies of one cursor to a throttle. The server takes only a count, so each is judged by the one before. */
export class Pace {
  /** How many documents the next request asks for. */
  batchSize = 1;
  private expectedBytes = 0;
  private readonly stopping = new AbortController();
  private readonly signal: AbortSignal;

  constructor(
    private readonly throttle: Throttle,
    private readonly turn: Turn,
    private readonly maxBatchSize: number = Infinity,
  ) {
    this.signal = anySignal(this.stopping.signal, turn.signal);
  }

  async fetch<Reply>(send: (batchSize: number) => Promise<Reply>, sizeOf: (reply: Reply) => number): Promise<Reply> {
    const { throttle, batchSize, expectedBytes, signal } = this;
    const reply = await throttle.run({ ...this.turn, signal, expectedBytes }, () => send(batchSize), sizeOf);
    const documentBytes = sizeOf(reply) / batchSize;
    const fitting = Math.floor(throttle.replyBytes / documentBytes);
    this.batchSize = Math.max(1, Math.min(fitting, MAX_GROWTH * batchSize, this.maxBatchSize, 2 ** 31 - 1));
    // One outsize document does not mean that the next is.
    this.expectedBytes = Math.min(this.batchSize * documentBytes, throttle.replyBytes);
    return reply;
  }

  /** Ends the wait for a reply that is no longer wanted. */
  stop(): void {
    this.stopping.abort();
  }
}
