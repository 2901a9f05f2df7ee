import {
  obstacleAmong,
  scopes,
  type Activity,
  type Assignment,
  type Claim,
  type Delivery,
  type MarkRequest,
  type Scope,
} from '../src/hwm/scope.js';
import { StrategyError } from '../src/support/errors.js';
import { printable, quote } from '../src/support/text.js';
import { MarkDelivery } from './mark-delivery.js';
import { MarkRun } from './mark-run.js';
import type { Plan } from './plan.js';

/** A mark's run, and the window that a block is to read. */
export interface Turn {
  readonly run: MarkRun;
  readonly assignment: Assignment;
}

class MarkClaim implements Claim {
  readonly assignment: Promise<Assignment>;
  progress: 'planned' | 'given' | 'started' | 'finished' = 'planned';

  constructor(
    private readonly block: Block,
    readonly reader: object,
    readonly request: MarkRequest,
    readonly turn: Promise<Turn>,
    readonly delivery: MarkDelivery | undefined,
  ) {
    this.assignment = turn.then(({ assignment }) => assignment);
  }

  frameMade(): void {
    if (this.progress === 'planned') this.progress = 'given';
  }

  readStarted(): void {
    if (this.progress !== 'given') return;
    if (this.block.hasEnded) throw usedAfterBlock(this.request);
    this.progress = 'started';
  }

  readFinished(): void {
    this.progress = 'finished';
  }
}

function usedAfterBlock({ source, options }: MarkRequest): StrategyError {
  return new StrategyError(
    `${printable(source.collection)} was first read after the block of its mark ${quote(options.name)} had ended. ` +
      'Read it inside the block and await that: strategy.run(async () => { await writer.run(await reader.run()); }).',
  );
}

/** One call of the user's block: the readers in it, the work begun in it, and whether their marks may be saved. */
export class Block implements Scope {
  readonly parent = scopes.getStore();
  readonly savesMark: boolean;
  readonly takesMarks: boolean;
  hasEnded = false;
  private readonly claims = new Map<string, MarkClaim>();
  private readonly activities: Activity[] = [];
  private unmarkedSource: string | undefined;

  /** `turn` is the window of a batch run's later block, which is planned before the block is called. */
  constructor(
    private readonly plan: Plan,
    private readonly turn?: Turn,
  ) {
    this.savesMark = plan.store !== undefined;
    this.takesMarks = plan.needsMark;
  }

  async call<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    let result: Result;
    try {
      result = await scopes.run(this, work);
    } finally {
      this.hasEnded = true;
    }
    if (this.plan.needsMark && this.claims.size === 0 && this.unmarkedSource !== undefined) {
      throw new StrategyError(
        `${this.plan.name} needs a reader with a mark, but ${printable(this.unmarkedSource)} was read whole, without one. ` +
          "Add hwm: { name: 'my-mark', expression: 'updatedAt' } to the reader, or use SnapshotStrategy.",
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
    const { name } = request.options;
    const held = this.claims.get(name);
    if (held?.reader === reader) return held;
    if (held)
      throw new StrategyError(
        `Two readers in one block use the mark ${quote(name)}. Give each its own hwm.name, or run one reader twice.`,
      );
    if (this.plan.repeats) this.checkSameMark(request);
    const claim = new MarkClaim(
      this,
      reader,
      request,
      this.turn ? Promise.resolve(this.turn) : this.openTurn(request),
      this.plan.store && new MarkDelivery(this.plan.store, request),
    );
    this.claims.set(name, claim);
    return claim;
  }

  watch(activity: Activity): void {
    if (!this.hasEnded) this.activities.push(activity);
  }

  soleDelivery(): Delivery | undefined {
    if (!this.savesMark) return this.parent?.soleDelivery();
    return this.claims.size === 1 ? [...this.claims.values()][0].delivery : undefined;
  }

  /** The run of a batch block's mark. Undefined if the block ran no reader. */
  async markRun(): Promise<MarkRun | undefined> {
    const [claim] = this.claims.values();
    // A failure that the block caught must not pass for the end of the data.
    const turn = await claim?.turn;
    return claim?.progress === 'planned' ? undefined : turn?.run;
  }

  /** Saves each mark whose window is known to be delivered, and tells whether that was all of them. */
  async commit(): Promise<boolean> {
    if (!this.savesMark) return true;
    // Judged before the first save, since work that the block left running may end meanwhile.
    const verdicts = [...this.claims.values()].map((claim) => ({
      claim,
      obstacle: obstacleAmong(this.activities, claim.progress === 'planned' || claim.progress === 'finished'),
      isRun: claim.progress !== 'planned',
    }));
    const saves: Promise<void>[] = [];
    for (const { claim, obstacle, isRun } of verdicts) {
      const { source, options } = claim.request;
      if (obstacle)
        source.connection.logger.warn(`The mark ${quote(options.name)} stays where it was, because ${obstacle}`);
      else if (isRun) saves.push(claim.delivery!.around(async (runId) => (await claim.turn).run.save(runId)));
    }
    for (const outcome of await Promise.allSettled(saves)) if (outcome.status === 'rejected') throw outcome.reason;
    return saves.length === verdicts.length;
  }

  private async openTurn(request: MarkRequest): Promise<Turn> {
    const run = await MarkRun.open(this.plan, request);
    return { run, assignment: await run.first() };
  }

  private checkSameMark({ options, source, path, queryHash }: MarkRequest): void {
    const [claim] = this.claims.values();
    const first = this.turn?.run.request ?? claim?.request;
    if (!first) return;
    if (first.options.name !== options.name) {
      throw new StrategyError(
        `${this.plan.name} steps through one mark, but its block uses ${quote(first.options.name)} and ${quote(options.name)}. Give each reader a strategy.run() of its own.`,
      );
    }
    const isSameSource =
      first.source.collection === source.collection && first.source.connection.database === source.connection.database;
    if (!isSameSource || first.path !== path || first.queryHash !== queryHash) {
      throw new StrategyError(
        `The reader of the mark ${quote(options.name)} changed from one window to the next. Make it once, outside the block.`,
      );
    }
  }
}
