import type { Log } from '../support/logger.js';
import { isFirstTime } from '../support/once.js';
import { stopSignals } from '../support/stopping.js';
import { printable } from '../support/text.js';
import { BlockerWarnings } from './backends.js';
import { CHECK_EVERY_MS, PROBE_MS, SILENCE_MS } from './delays.js';
import { discardIdle, socketOf, type Checkout } from './pools.js';
import { inspectBackend, type Finding } from './probe.js';

/** A statement with more bytes may spend a while in the network's buffers, where neither end sees it move. */
const LARGE_BYTES = 65_536;

/** What a client is lent for. */
export interface Purpose {
  /** Finishes "Could not …". */
  readonly action: string;
  readonly place: string;
  readonly log: Log;
  /** Whether its statements are quick ones, which have a deadline even while they wait for a lock. */
  readonly isBrief: boolean;
  readonly signal: AbortSignal | undefined;
}

/** Keeps an idle client's transaction alive, and cuts off a client whose statement the server is not working on. */
export class Watchdog {
  readonly #blockers: BlockerWarnings;
  readonly #stop = stopSignals.getStore();
  #timer: NodeJS.Timeout | undefined;
  #pending = 0;
  #sentBefore = 0;
  #traffic = '';
  /** Counted in checks rather than by the clock, so that a pause of this process is not held against the server. */
  #silentMs = 0;
  #wasLost = false;

  constructor(
    private readonly checkout: Checkout,
    private readonly tag: string,
    private readonly purpose: Purpose,
    private readonly sendHeartbeat: () => void,
  ) {
    this.#blockers = new BlockerWarnings(purpose.log, purpose.action, purpose.place);
    this.#timer = setTimeout(() => void this.#check(), CHECK_EVERY_MS).unref();
  }

  get isWaiting(): boolean {
    return this.#pending > 0;
  }

  /** Call it before a statement is sent, and what it gives when the answer has come. */
  expectAnswer(): () => void {
    if (this.#pending++ === 0) this.#sentBefore = socketOf(this.checkout.client)?.bytesWritten ?? 0;
    let isAnswered = false;
    return () => {
      if (!isAnswered) this.#pending--;
      isAnswered = true;
    };
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  async #check(): Promise<void> {
    const socket = socketOf(this.checkout.client);
    try {
      if (!this.isWaiting) this.sendHeartbeat();
      if (!socket || this.#hasMoved()) return;
      this.purpose.signal?.throwIfAborted();
      const asked = performance.now();
      const finding = await inspectBackend(this.checkout.pool, this.tag);
      if (!this.#timer) return;
      this.#blockers.warnOf(finding.blockers ?? []);
      if (this.#hasMoved()) return;
      this.#silentMs += CHECK_EVERY_MS + Math.min(performance.now() - asked, PROBE_MS);
      this.#judge(finding, socket.bytesWritten - this.#sentBefore > LARGE_BYTES);
    } catch (error) {
      // This fails the statement.
      if (this.#timer) socket?.destroy(error instanceof Error ? error : new Error('Connection terminated'));
    } finally {
      this.#timer?.refresh();
    }
  }

  /** Whether bytes have come or gone since the last call. */
  #hasMoved(): boolean {
    const socket = socketOf(this.checkout.client)!;
    // Only the handle shows a large write leave bit by bit. Under TLS, that is the one beneath.
    const handle = Reflect.get(socket, '_handle') as { writeQueueSize?: number; _parent?: typeof handle } | null;
    const traffic = [socket.bytesRead, socket.bytesWritten, (handle?._parent ?? handle)?.writeQueueSize].join();
    if (traffic === this.#traffic) return false;
    this.#traffic = traffic;
    this.#silentMs = 0;
    this.#wasLost = false;
    return true;
  }

  /** Throws if the statement is to be given up. */
  #judge({ state }: Finding, isLarge: boolean): void {
    const { isBrief } = this.purpose;
    if (state === 'blocked' && !isBrief && this.#stop?.aborted)
      throw new Error('a lock was not granted before the stop');
    // An answer may be on its way at the first look.
    const isSurelyLost = state === 'lost' && this.#wasLost;
    const isFirstLoss = state === 'lost' && !this.#wasLost;
    this.#wasLost = state === 'lost';
    if (state === 'replicating') this.#reportWait('the commit waits for a synchronous standby. Check that one is up');
    if (state === 'working' || state === 'replicating' || (state === 'blocked' && !isBrief)) this.#silentMs = 0;

    let limit = SILENCE_MS.doubtful;
    if (isSurelyLost && !isLarge) limit = SILENCE_MS.lost;
    if (state === 'unknown' && !isBrief) limit = SILENCE_MS.unknown;
    if (state === 'unknown' && this.#silentMs >= SILENCE_MS.lost)
      this.#reportWait(
        'there is no answer yet, and no free connection on which to ask why. Allow this role more connections',
      );
    if (isFirstLoss || this.#silentMs < limit) return;

    const seconds = Math.round(this.#silentMs / 1000);
    if (state === 'blocked') throw new Error(`a lock was not granted in ${seconds} s`);
    discardIdle(this.checkout.pool);
    throw new Error(`the connection has been silent for ${seconds} s`);
  }

  #reportWait(fact: string): void {
    const { log, action, place } = this.purpose;
    if (isFirstTime(this, fact))
      log.warn(`Waiting to ${action} at ${printable(place)}: ${fact}.`, 'serverSlow', { server: place });
  }
}
