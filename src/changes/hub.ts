import type { Timestamp } from 'mongodb';
import type { Source } from '../mongodb/source.js';
import { abortable } from '../support/abort.js';
import { isFirstTime } from '../support/once.js';
import { messageOf, printable } from '../support/text.js';
import { Pass, type Exit, type PassEvents, type Rider } from './pass.js';

const MAX_CATCHING_UP = 3;
/** Riders that come at about the same time share a pass. */
const GATHERING_MS = 20;
/** A rider does not wait for the scan of one that is further behind than this. */
const MAX_SPREAD_SECONDS = 300;
/** A router's stream trails by the time that an idle shard takes to vouch. */
const LEVEL_WITHIN_SECONDS = { router: 15, member: 1 };

/**
 * Reads one database's oplog for many feeds. Those that are level ride on one pass. Those that are behind get another,
 * and when that has caught up, both are replaced by one that starts at the earliest of all their positions.
 */
export class Hub implements PassEvents {
  private readonly exits = new Map<Rider, (exit: Exit) => void>();
  private readonly waiting = new Set<Rider>();
  private readonly catchingUp = new Set<Pass>();
  private level: Pass | undefined;
  /** Also those that are closing. */
  private readonly open = new Set<Pass>();
  /** The latest second that the oplog is known to have reached. */
  private head = 0;
  private isRouter = false;
  private timer: NodeJS.Timeout | undefined;

  /** Feeds the rider until it has to leave. */
  async carry(rider: Rider, signal: AbortSignal): Promise<Exit> {
    this.head = Math.max(this.head, rider.settings.goal.t);
    this.isRouter = rider.settings.isRouter;
    const exit = new Promise<Exit>((resolve) => this.exits.set(rider, resolve));
    this.waiting.add(rider);
    this.dispatchSoon();
    try {
      return await abortable(exit, signal);
    } finally {
      this.exits.delete(rider);
      this.waiting.delete(rider);
      for (const pass of this.open) pass.remove(rider);
    }
  }

  /** To be called when the last rider has left. */
  async close(): Promise<void> {
    clearTimeout(this.timer);
    await Promise.all([...this.open].map(({ ended }) => ended));
  }

  onExit(rider: Rider, exit: Exit): void {
    this.exits.get(rider)?.(exit);
  }

  onRefusal({ connection: { database, logger } }: Source, error: unknown): void {
    if (!isFirstTime(this, 'refusal')) return;
    logger.warn(
      `The streams of the database ${printable(database)} cannot share a change stream, so each opens its own, which costs the server more. ${messageOf(error)}.`,
    );
  }

  onLevel(pass: Pass, { t }: Timestamp): void {
    this.head = Math.max(this.head, t);
    if (!this.catchingUp.has(pass) || t < this.head - LEVEL_WITHIN_SECONDS[this.isRouter ? 'router' : 'member']) return;
    const level = this.level?.riders.size ? this.level : undefined;
    // A run of newcomers must not keep the others from ever getting a page.
    if (pass.riders.size === 0 || level?.hasAnswered === false) return;
    this.catchingUp.delete(pass);
    this.level = level ? this.start([...level.disband(), ...pass.disband()]) : pass;
    this.dispatchSoon();
  }

  private dispatchSoon(): void {
    if (this.waiting.size > 0) this.timer ??= setTimeout(() => this.dispatch(), GATHERING_MS);
  }

  private dispatch(): void {
    this.timer = undefined;
    while (this.waiting.size > 0 && this.catchingUp.size < MAX_CATCHING_UP) {
      const waiting = [...this.waiting];
      const latest = waiting.reduce((second, { position }) => Math.max(second, position.time.t), 0);
      const riders = waiting.filter(({ position }) => position.time.t >= latest - MAX_SPREAD_SECONDS);
      for (const rider of riders) this.waiting.delete(rider);
      this.catchingUp.add(this.start(riders));
    }
  }

  private start(riders: readonly Rider[]): Pass {
    const pass = new Pass(riders, this);
    this.open.add(pass);
    void pass.ended.then(() => {
      this.open.delete(pass);
      if (this.catchingUp.delete(pass)) this.dispatchSoon();
    });
    return pass;
  }
}
