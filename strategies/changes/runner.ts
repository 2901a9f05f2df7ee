import { Block, type BlockRules } from '../../src/block/block.js';
import type { MarkWindow } from '../../src/block/claim.js';
import { newRunId } from '../../src/block/delivery.js';
import type { MarkRequest } from '../../src/block/scope.js';
import type { ChangeAssignment, ChangeRequest } from '../../src/changes/request.js';
import type { ChangeWindow } from '../../src/changes/window.js';
import { anySignal } from '../../src/support/abort.js';
import { ConnectionError, HWMConflictError, StrategyError } from '../../src/support/errors.js';
import { defaultLog, type Log } from '../../src/support/logger.js';
import { printable, quote } from '../../src/support/text.js';
import { ChangeRun, type RunTerms, type PendingWindow } from './change-run.js';
import type { Seat } from './crowd.js';
import { MarkLease } from './lease.js';
import type { ChangeSettings } from './options.js';

/** How a call of the block has ended. `unread` means that it made no frame of a window that has something in it. */
export type Verdict = 'saved' | 'unsaved' | 'unread';

const NAME = 'ChangeStreamStrategy';

/** One call of `run` or `follow`: it holds the lease, and hands each window to the block. */
export class Runner {
  /** Known once a block has run a reader. */
  request: ChangeRequest | undefined;
  /** Set when another runner has taken the mark over. */
  loss: HWMConflictError | undefined;
  /** Once a window is left unsaved, a later mark would vouch for it. */
  private isSaving = true;
  private lease: MarkLease | undefined;
  private run: ChangeRun | undefined;
  private step: Promise<PendingWindow> | undefined;
  private readonly rules: BlockRules<MarkWindow>;

  constructor(
    private readonly settings: ChangeSettings,
    private readonly mode: 'run' | 'follow',
    private readonly signal?: AbortSignal,
    private readonly seat?: Seat,
  ) {
    const open = async (request: MarkRequest): Promise<MarkWindow> => this.turnFor((this.request = checked(request)));
    this.rules = { name: NAME, hwmExample: "{ name: 'my-mark' }", repeats: true, store: settings.store, open };
  }

  get logger(): Log {
    const logger = this.request?.source.connection.logger ?? defaultLog;
    return this.seat?.quiet(logger) ?? logger;
  }

  /** Calls the block with the window in hand. The first call learns of the mark from the block's reader. */
  async deliver<Result>(work: () => Result | Promise<Result>): Promise<{ result: Result; verdict: Verdict }> {
    const block = new Block(this.rules, this.request && this.turnFor(this.request));
    const result = await block.call(work);
    // A failure that the block caught must not pass for the end of the data.
    const step = await this.step;
    if (!(await block.turnTaken())) return { result, verdict: step?.window.isEmpty ? await this.pass(step) : 'unread' };
    if (this.isSaving) this.isSaving = await block.commit();
    return { result, verdict: this.isSaving ? 'saved' : 'unsaved' };
  }

  /** Waits for a window that has something in it. False when a `run` has caught up. */
  async advance(): Promise<boolean> {
    for (;;) {
      this.step = undefined;
      const step = await (this.run ? this.run.next() : this.open());
      if (!step) return false;
      await this.confirm(false);
      this.step = Promise.resolve(step);
      if (!step.window.isEmpty) return true;
      await this.pass(step);
    }
  }

  /** Drops the windows in hand, so that the next comes from the stored mark. */
  async rewind(): Promise<void> {
    this.seat?.leaveTurn();
    await this.run?.close();
    this.run = this.step = this.loss = undefined;
    this.isSaving = true;
  }

  async close(): Promise<void> {
    this.seat?.leaveTurn();
    await this.run?.close();
    await this.lease?.release();
  }

  private async pass(step: PendingWindow): Promise<Verdict> {
    if (!this.isSaving) return 'unsaved';
    await this.confirm(false);
    await step.save(newRunId());
    return 'saved';
  }

  private turnFor(request: ChangeRequest): MarkWindow {
    const assignment: ChangeAssignment = {
      kind: 'changes',
      window: async (isPreview) =>
        isPreview && !this.step ? this.preview() : (await (this.step ??= this.open())).window,
    };
    return { request, assignment, save: async (runId) => this.save((await this.step)!, runId) };
  }

  private async save({ window, save }: PendingWindow, runId: string): Promise<void> {
    await this.confirm(!window.isEmpty);
    if (window.owesDeletes) {
      throw new StrategyError(
        `A window of the mark ${quote(this.request!.name)} has deletes, and nothing took them, so the mark stays. Give the frame to a writer, or await df.deletedIds() and apply them.`,
      );
    }
    await save(runId);
  }

  private terms(mode: RunTerms['mode']): RunTerms {
    const request = this.request!;
    const signal = anySignal(this.signal, request.source.settings.signal);
    const seat = mode === 'follow' ? this.seat : undefined;
    const confirm = (): Promise<void> => this.confirm(this.hasWindow);
    return { ...this.settings, request, mode, signal, seat, confirm };
  }

  private async open(): Promise<PendingWindow> {
    const terms = this.terms(this.mode);
    this.lease ??= new MarkLease(terms.store, terms.request.name, terms.leaseMs, this.logger);
    await this.lease.acquire(this.mode === 'follow', terms.signal);
    const run = new ChangeRun(terms);
    const step = await run.first().catch(async (error) => {
      await run.close();
      throw error;
    });
    this.run = run;
    return step;
  }

  private async preview(): Promise<ChangeWindow> {
    const run = new ChangeRun(this.terms('preview'));
    return (await run.first().finally(() => run.close())).window;
  }

  /** Throws if another runner has the mark. `mayHaveWritten` is true while a block has, or has just had, a window. */
  async confirm(mayHaveWritten: boolean): Promise<void> {
    if (!this.loss && (await (this.lease?.isHeld() ?? true))) return;
    const harm = mayHaveWritten
      ? 'This one was writing a window, and may have put old versions of rows over newer ones: run "tidemark verify --repair".'
      : 'This one was writing nothing.';
    throw (this.loss ??= new HWMConflictError(
      `The lease on the mark ${quote(this.request!.name)} was not renewed in time, and another runner has taken it over. ${harm} If this runner is often held up for so long, raise leaseMs.`,
    ));
  }

  /** A lost lease or a source that has gone says more than the failure that it has led to. */
  async causeOf(error: unknown): Promise<unknown> {
    if (!this.hasWindow) return this.loss ?? error;
    await this.confirm(true).catch(() => {});
    // After a fault of the driver's, the question would only wait for the same server again.
    const isOwnFinding = error instanceof ConnectionError && error.cause === undefined;
    return this.loss ?? (isOwnFinding ? await this.run!.faultOfSource().catch(() => {}) : undefined) ?? error;
  }

  /** Whether a block has a window, or has failed with one. */
  private get hasWindow(): boolean {
    return this.step !== undefined && this.run !== undefined;
  }
}

function checked(request: MarkRequest): ChangeRequest {
  if (request.kind === 'changes') return request as ChangeRequest;
  throw new StrategyError(
    `${NAME} follows every change, but the mark ${quote(request.name)} follows the field ${printable(request.path!)}. Remove hwm.expression and give the mark a new name, or use IncrementalStrategy.`,
  );
}
