import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import type { HWMLease, HWMStore } from '../../hwm-store/store.js';
import { pause } from '../../src/support/abort.js';
import { HWMConflictError } from '../../src/support/errors.js';
import type { Logger } from '../../src/support/logger.js';
import { isFirstTime } from '../../src/support/once.js';
import { printable, quote } from '../../src/support/text.js';

const RENEWALS_PER_LEASE = 4;
const LOOKS_PER_LEASE = 15;

/** One runner's lease on a mark. A holder counts as dead when its token stays the same, so no two clocks are compared. */
export class MarkLease {
  private readonly holder = randomUUID();
  private renewals = 0;
  private token: string | undefined;
  /** When the last renewal that succeeded was sent. The steady clock stands still while a machine sleeps. */
  private sent = { steady: 0, wall: 0 };
  private renewing: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly store: HWMStore,
    private readonly name: string,
    private readonly leaseMs: number,
    private readonly logger: Logger,
  ) {}

  private get isSupported(): boolean {
    return this.store.getLease !== undefined && this.store.setLease !== undefined;
  }

  /** Waits for a dead holder's lease to end. While one lives, it stands by or else throws. */
  async acquire(standsBy: boolean, signal: AbortSignal | undefined): Promise<void> {
    const { store, name, logger } = this;
    if (!this.isSupported) {
      if (!isFirstTime(store, `lease ${name}`)) return;
      return logger.warn(
        `The store of the mark ${quote(name)} has no leases, so nothing keeps a second runner from writing an old version of a row last. Run one at a time, or give the store getLease and setLease.`,
      );
    }
    let seen: { token: string; at: number } | undefined;
    let hasSaidSo = false;
    while (!(await this.isHeld())) {
      signal?.throwIfAborted();
      const askedAt = performance.now();
      const lease = await store.getLease!(name);
      const leaseMs = lease?.leaseMs || this.leaseMs;
      if (!lease || this.owns(lease) || (lease.token === seen?.token && askedAt - seen.at >= leaseMs)) {
        if (!(await this.swap(lease?.token))) continue;
        if (hasSaidSo) logger.warn(`This runner takes over the mark ${quote(name)}.`);
        break;
      }
      if (seen && seen.token !== lease.token) {
        const fact = `The mark ${quote(name)} is in use by ${printable(lease.runner)}`;
        if (!standsBy) throw new HWMConflictError(`${fact}. Run one job at a time for each mark name.`);
        if (!hasSaidSo) logger.warn(`${fact}. This runner stands by, and takes over if that one ends.`);
        hasSaidSo = true;
      }
      if (seen?.token !== lease.token) seen = { token: lease.token, at: performance.now() };
      await pause(Math.min(leaseMs / LOOKS_PER_LEASE, 1000), signal);
    }
    // A renewal that fails is made up for by `isHeld`, which reports the failure.
    this.timer ??= setInterval(() => void this.renew().catch(() => {}), this.leaseMs / RENEWALS_PER_LEASE).unref();
  }

  /** Asks the store unless the last renewal is recent. */
  async isHeld(): Promise<boolean> {
    if (!this.isSupported) return true;
    const isRecent = (): boolean =>
      Math.max(performance.now() - this.sent.steady, Date.now() - this.sent.wall) < this.leaseMs / 2;
    // A renewal that is on its way may have been sent before this process was frozen.
    if (!isRecent()) await this.renewing?.catch(() => {});
    if (!isRecent()) await this.renew();
    return this.token !== undefined;
  }

  /** Never throws: a lease that cannot be given back ends by itself. */
  async release(): Promise<void> {
    clearInterval(this.timer);
    await this.renewing?.catch(() => {});
    const { token } = this;
    this.token = undefined;
    if (token !== undefined) await this.store.setLease!(this.name, undefined, token).catch(() => {});
  }

  private owns({ token }: HWMLease): boolean {
    return token.startsWith(this.holder);
  }

  private renew(): Promise<void> {
    const attempt = async (): Promise<void> => {
      if (this.token === undefined || (await this.swap(this.token))) return;
      // An earlier renewal may have been saved though its answer was lost.
      const lease = await this.store.getLease!(this.name);
      if (!lease || !this.owns(lease) || !(await this.swap(lease.token))) this.token = undefined;
    };
    return (this.renewing ??= attempt().finally(() => (this.renewing = undefined)));
  }

  private async swap(expected: string | undefined): Promise<boolean> {
    const sent = { steady: performance.now(), wall: Date.now() };
    const token = `${this.holder}-${++this.renewals}`;
    const runner = `process ${process.pid} on ${hostname()}`;
    const lease = { token, runner, renewedAt: new Date(sent.wall), leaseMs: this.leaseMs };
    if (!(await this.store.setLease!(this.name, lease, expected))) return false;
    [this.token, this.sent] = [token, sent];
    return true;
  }
}
