import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import type { HWMLease, HWMStore } from '../../hwm-store/store.js';
import { UNREADABLE_TOKEN } from '../../hwm-store/slots.js';
import { abortable, pause } from '../../src/support/abort.js';
import { MAX_TIMER_MS, systemClock, untilNextTick } from '../../src/support/clock.js';
import { ConfigError, HWMConflictError } from '../../src/support/errors.js';
import type { Log } from '../../src/support/logger.js';
import { isFirstTime } from '../../src/support/once.js';
import { printable, quote, show } from '../../src/support/text.js';
import { leaseClock, noteDeath, provenAge, stampOf } from './lease-clock.js';
import { unwrapped } from './follower-store.js';

const RENEWALS_PER_LEASE = 4;
const CHECKS_PER_LEASE = 15;
/** A store that refuses the token which it has just shown, so many times in a row, does not keep its contract. */
const MAX_REFUSALS = 20;

/** The `holder` of the lease that has made a token. Undefined for a damaged one. */
export function holderOf(token: string): string | undefined {
  return /([0-9a-f-]{36})-\d+$/.exec(token)?.[1];
}

/** One runner's lease on a mark. A holder counts as dead when its token stays the same, so no two clocks are compared. */
export class MarkLease {
  readonly holder = randomUUID();
  private renewals = 0;
  private token: string | undefined;
  /** When the last renewal that succeeded was sent. */
  private sentAt = -Infinity;
  private renewing: Promise<void> | undefined;
  private cancelRenewal: (() => void) | undefined;

  constructor(
    private readonly store: HWMStore,
    private readonly name: string,
    private readonly leaseMs: number,
    private readonly logger: Log,
  ) {}

  private get isSupported(): boolean {
    return this.store.getLease !== undefined && this.store.setLease !== undefined;
  }

  /** Waits for a dead holder's lease to end. While one lives, it stands by or else throws. */
  async acquire(standsBy: boolean, signal: AbortSignal | undefined, onStandby?: () => void): Promise<void> {
    if (!this.isSupported) {
      if (!isFirstTime(unwrapped(this.store), 'no leases')) return;
      return this.logger.warn(
        `The store of the mark ${quote(this.name)} has no leases, so nothing keeps a second runner from writing an old version of a row last. Run one at a time, or give the store getLease and setLease.`,
        'storeWithoutLeases',
      );
    }
    if (!(await this.isHeld())) await this.take(standsBy, signal, onStandby);
    if (!this.cancelRenewal) this.renewAtNextTick();
  }

  /** Asks the store unless the last renewal is recent. */
  async isHeld(): Promise<boolean> {
    if (!this.isSupported) return true;
    const isRecent = (): boolean => leaseClock() - this.sentAt < this.leaseMs / 2;
    // A renewal may have been sent before this process was frozen, and answered after. That goes for ours too.
    if (!isRecent()) await this.renewing?.catch(() => {});
    if (!isRecent()) await this.renew();
    if (!isRecent()) await this.renew();
    return this.token !== undefined;
  }

  /** Never throws, nor waits for longer than the lease lasts: one that cannot be given back ends by itself. */
  async release(): Promise<void> {
    this.cancelRenewal?.();
    const giveBack = async (): Promise<void> => {
      await this.renewing?.catch(() => {});
      const { token } = this;
      this.token = undefined;
      if (token === undefined || (await this.store.setLease!(this.name, undefined, token))) return;
      const saved = await this.savedToken();
      if (saved !== undefined) await this.store.setLease!(this.name, undefined, saved);
    };
    const deadline = new AbortController();
    const timer = setTimeout(() => deadline.abort(), Math.min(this.leaseMs, MAX_TIMER_MS));
    await abortable(giveBack(), deadline.signal).catch(() => {});
    clearTimeout(timer);
  }

  private renewAtNextTick(): void {
    const renew = (): void => {
      this.renewAtNextTick();
      // A renewal that fails is made up for by `isHeld`, which reports the failure.
      this.renew().catch(() => {});
    };
    this.cancelRenewal = systemClock.after(untilNextTick(systemClock, this.leaseMs / RENEWALS_PER_LEASE), renew, true);
  }

  private async take(standsBy: boolean, signal: AbortSignal | undefined, onStandby?: () => void): Promise<void> {
    const { store, name, logger } = this;
    let seen: { token: string | undefined; at: number; refusals: number } | undefined;
    let isStandingBy = false;
    for (;;) {
      signal?.throwIfAborted();
      const askedAt = performance.now();
      const lease = await store.getLease!(name);
      const isOthers = !!lease && !this.owns(lease);
      const leaseMs = Number(lease?.leaseMs) > 0 ? Number(lease!.leaseMs) : this.leaseMs;
      if (!seen || seen.token !== lease?.token) {
        if (seen && isOthers && lease.token !== UNREADABLE_TOKEN) {
          const fact = `The mark ${quote(name)} is in use by ${printable(String(lease.runner))}`;
          const facts = { mark: name, runner: lease.runner };
          if (!standsBy)
            throw new HWMConflictError(`${fact}. Run one job at a time for each mark name.`, {
              reason: 'markInUse',
              facts,
            });
          if (!isStandingBy)
            logger.warn(`${fact}. This runner stands by, and takes over if that one ends.`, 'standby', facts);
          isStandingBy = true;
          onStandby?.();
        }
        seen = { token: lease?.token, at: performance.now(), refusals: 0 };
      }
      const hasRunOut = isOthers && askedAt - seen.at >= leaseMs;
      if (hasRunOut) noteDeath(lease.token, seen.at, leaseMs);
      if (!isOthers || hasRunOut || provenAge(lease.token, askedAt) >= leaseMs) {
        if (await this.swap(lease?.token)) break;
        if (++seen.refusals === MAX_REFUSALS)
          throw this.brokenContract('setLease refuses the token that its getLease gives');
      }
      await pause(Math.min(leaseMs / CHECKS_PER_LEASE, 1000), signal);
    }
    if (isStandingBy) logger.warn(`This runner takes over the mark ${quote(name)}.`, 'takeover', { mark: name });
  }

  private owns({ token }: HWMLease): boolean {
    if (typeof token !== 'string') throw this.brokenContract(`getLease gives the token ${show(token)}`);
    return token.includes(this.holder);
  }

  /** A renewal may have been saved though its answer was lost. */
  private async savedToken(): Promise<string | undefined> {
    const lease = await this.store.getLease!(this.name);
    return lease && this.owns(lease) ? lease.token : undefined;
  }

  private renew(): Promise<void> {
    const attempt = async (): Promise<void> => {
      if (this.token === undefined || (await this.swap(this.token))) return;
      const saved = await this.savedToken();
      if (saved === undefined || !(await this.swap(saved))) this.token = undefined;
    };
    return (this.renewing ??= attempt().finally(() => (this.renewing = undefined)));
  }

  private async swap(expected: string | undefined): Promise<boolean> {
    const sentAt = leaseClock();
    const token = `${stampOf(sentAt)}${this.holder}-${++this.renewals}`;
    const runner = `process ${process.pid} on ${hostname()}`;
    const lease = { token, runner, renewedAt: new Date(), leaseMs: this.leaseMs };
    const isSwapped = await this.store.setLease!(this.name, lease, expected);
    if (typeof isSwapped !== 'boolean') throw this.brokenContract(`setLease gives ${show(isSwapped)}`);
    if (isSwapped) [this.token, this.sentAt] = [token, sentAt];
    return isSwapped;
  }

  private brokenContract(fault: string): ConfigError {
    return new ConfigError(
      `The store of the mark ${quote(this.name)} does not keep leases as it must: its ${fault}. Make setLease save the lease as it is and give true if the stored token is the expected one, and else give false.`,
    );
  }
}
