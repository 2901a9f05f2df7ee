import { StrategyError } from '../support/errors.js';
import { printable, quote } from '../support/text.js';
import { obstacleAmong } from './activity.js';
import { MarkClaim, usedAfterBlock, type MarkWindow } from './claim.js';
import { MarkDelivery, type Delivery, type MarkHistory } from './delivery.js';
import { scopes, type Activity, type Claim, type MarkRequest, type Scope } from './scope.js';

/** What a strategy tells its blocks. */
export interface BlockRules<OwnWindow extends MarkWindow> {
  readonly name: string;
  /** An `hwm` that the strategy takes, as a user would write it. Undefined for the snapshot, which takes none. */
  readonly hwmExample: string | undefined;
  /** Whether the block runs once per window. */
  readonly repeats: boolean;
  /** Undefined where no mark is saved. */
  readonly store?: MarkHistory;
  /** Gives the first window of a mark. */
  open(request: MarkRequest): Promise<OwnWindow>;
}

/** One call of the user's block: the readers in it, the work begun in it, and whether their marks may be saved. */
export class Block<OwnWindow extends MarkWindow> implements Scope {
  readonly parent = scopes.getStore();
  readonly savesMark: boolean;
  readonly takesMarks: boolean;
  hasEnded = false;
  private readonly claims = new Map<string, MarkClaim<OwnWindow>>();
  private activities: Activity[] = [];
  private unmarkedSource: string | undefined;

  /** `window` is the window of a batch run's later block, which is planned before the block is called. */
  constructor(
    private readonly rules: BlockRules<OwnWindow>,
    private readonly window?: OwnWindow,
  ) {
    this.savesMark = rules.store !== undefined;
    this.takesMarks = rules.hwmExample !== undefined;
  }

  async call<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    let result: Result;
    try {
      result = await scopes.run(this, work);
    } finally {
      this.hasEnded = true;
    }
    if (this.takesMarks && this.claims.size === 0 && this.unmarkedSource !== undefined) {
      throw new StrategyError(
        `${this.rules.name} needs a reader with a mark, but ${printable(this.unmarkedSource)} was read whole, without one. ` +
          `Add hwm: ${this.rules.hwmExample} to the reader, or use SnapshotStrategy.`,
      );
    }
    return result;
  }

  enter(reader: object, source: string, request: MarkRequest | undefined): Claim | undefined {
    if (!request) {
      this.unmarkedSource ??= source;
      return undefined;
    }
    if (this.hasEnded) throw usedAfterBlock(request);
    const { name } = request;
    const held = this.claims.get(name);
    if (held?.reader === reader) return held;
    if (held)
      throw new StrategyError(
        `Two readers in one block use the mark ${quote(name)}. Give each its own hwm.name, or run one reader twice.`,
      );
    if (this.rules.repeats) this.checkSameMark(request);
    const window = this.window ? Promise.resolve(this.window) : this.rules.open(request);
    const delivery = this.rules.store && new MarkDelivery(this.rules.store, request);
    const claim = new MarkClaim(this, reader, request, window, delivery);
    this.claims.set(name, claim);
    return claim;
  }

  watch(activity: Activity): void {
    if (!this.hasEnded) this.activities.push(activity);
  }

  forgetFailures(): void {
    this.activities = this.activities.filter(({ state }) => state !== 'failed');
  }

  soleDelivery(): Delivery | undefined {
    if (!this.savesMark) return this.parent?.soleDelivery();
    return this.claims.size === 1 ? [...this.claims.values()][0].delivery : undefined;
  }

  /** The window of a batch block's mark. Undefined if the block ran no reader. */
  async windowTaken(): Promise<OwnWindow | undefined> {
    const [claim] = this.claims.values();
    // A failure that the block caught must not look like the end of the data.
    const window = await claim?.window;
    return claim?.progress === 'planned' ? undefined : window;
  }

  /** Saves each mark whose window is known to be delivered, and tells whether that was all of them. */
  async commit(): Promise<boolean> {
    if (!this.savesMark) return true;
    // Decided before the first save, since work that the block left running may end meanwhile.
    const claims = [...this.claims.values()];
    const delivered = claims.filter(({ request: { source, name }, progress }) => {
      const obstacle = obstacleAmong(this.activities, progress === 'planned' || progress === 'finished');
      const message = `The mark ${quote(name)} stays where it was, because ${obstacle}`;
      if (obstacle) source.connection.logger.warn(message, 'markNotSaved', { mark: name });
      return !obstacle && progress !== 'planned';
    });
    const saves = delivered.map(({ delivery, window }) =>
      delivery!.around(async (runId) => (await window).save(runId)),
    );
    for (const outcome of await Promise.allSettled(saves)) if (outcome.status === 'rejected') throw outcome.reason;
    return saves.length === claims.length;
  }

  private checkSameMark({ name, source, path, queryHash }: MarkRequest): void {
    const [claim] = this.claims.values();
    const first = this.window?.request ?? claim?.request;
    if (!first) return;
    if (first.name !== name) {
      throw new StrategyError(
        `${this.rules.name} steps through one mark, but its block uses ${quote(first.name)} and ${quote(name)}. Give each reader a strategy.run() of its own.`,
      );
    }
    const isSameSource =
      first.source.collection === source.collection && first.source.connection.database === source.connection.database;
    if (!isSameSource || first.path !== path || first.queryHash !== queryHash) {
      throw new StrategyError(
        `The reader of the mark ${quote(name)} changed from one window to the next. Make it once, outside the block.`,
      );
    }
  }
}
