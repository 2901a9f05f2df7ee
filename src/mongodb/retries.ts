import { pause } from '../support/abort.js';
import { ConnectionError } from '../support/errors.js';
import type { Log } from '../support/logger.js';
import { messageOf, plural, printable } from '../support/text.js';
import { andRunAgain } from '../support/wording.js';
import { findsNoServer, isRetryable } from './driver-errors.js';

export const DEFAULT_MAX_RETRIES = 5;
const FIRST_DELAY_MS = 50;
const MAX_DELAY_MS = 5000;

/** Decides whether a read that failed is tried again, and waits before it is. */
export class Retries {
  private used = 0;
  private hasReachedServer = false;

  constructor(
    private readonly collection: string,
    private readonly logger: Log,
    private readonly limit: number = DEFAULT_MAX_RETRIES,
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** The limit is on failures in a row, so that a long read can outlive many elections. */
  noteProgress(): void {
    this.used = 0;
    this.hasReachedServer = true;
  }

  /** Returns when it is time for the next attempt. `obstacle` may give a reason why there can be none. */
  async survive(error: unknown, obstacle?: () => Promise<string | undefined>): Promise<void> {
    const { signal } = this;
    signal?.throwIfAborted();
    // A server that has never answered is more likely a wrong address than an election.
    if (!isRetryable(error) && !(this.hasReachedServer && findsNoServer(error))) throw error;
    this.hasReachedServer = true;
    const { cause } = error as Error;
    const fault = `The read of ${printable(this.collection)} broke off (${messageOf(cause)})`;
    const giveUp = (why: string): ConnectionError =>
      new ConnectionError((audience) => `${fault}, and ${why}. Check the server${andRunAgain(audience)}.`, {
        cause,
        reason: 'connectionLost',
        facts: { collection: this.collection },
      });
    if (this.used >= this.limit) throw giveUp(`its ${plural(this.limit, 'further attempt')} did not help`);
    await pause(Math.min(FIRST_DELAY_MS * 3 ** this.used++, MAX_DELAY_MS), signal);
    const reason = await obstacle?.();
    if (reason) throw giveUp(`going on might repeat or miss rows, since ${reason}`);
    this.logger.info(`${fault}, and is resumed.`);
  }
}
