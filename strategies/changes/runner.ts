import { Block, type BlockRules } from '../../src/block/block.js';
import type { MarkWindow } from '../../src/block/claim.js';
import type { MarkRequest } from '../../src/block/scope.js';
import { repairStep } from '../../src/changes/remedies.js';
import type { ChangeAssignment, ChangeRequest } from '../../src/changes/request.js';
import type { TargetTracker } from '../../src/changes/target-tracker.js';
import type { ChangeWindow } from '../../src/changes/window.js';
import { anySignal } from '../../src/support/abort.js';
import { ConnectionError, HWMConflictError, StrategyError } from '../../src/support/errors.js';
import { defaultLog, type Log } from '../../src/support/logger.js';
import { newRunId } from '../../src/support/run-id.js';
import { printable, quote } from '../../src/support/text.js';
import { classified } from '../../src/support/transient.js';
import type { Audience } from '../../src/support/wording.js';
import { ChangeRun, type RunSettings, type PendingWindow } from './change-run.js';
import { IdleCheck } from './idle-check.js';
import { MarkLease } from './lease.js';
import { MarkOwner } from './mark-owner.js';
import type { ChangeSettings } from './options.js';
import { Scheduler, type SchedulerHandle } from './scheduler.js';
import { upkeeps, type Upkeep } from './upkeep.js';

/** How a call of the block has ended. `unread` means that it made no frame of a window that has something in it. */
export type BlockEnd = 'saved' | 'unsaved' | 'unread';

const NAME = 'ChangeStreamStrategy';

/** One call of `run` or `follow`: it holds the lease, and hands each window to the block. */
export class Runner {
  /** Known once a block has run a reader. */
  request: ChangeRequest | undefined;
  /** Set when another runner has taken the mark over. */
  loss: HWMConflictError | undefined;
  /** False once a window is left unsaved, since a later mark would count it as delivered. */
  private isSaving = true;
  /** Whether a window with content has failed, and none has been saved since. */
  private owesWindow = false;
  /** When the first of the faults came that it has yet to get past. */
  private failingSince: number | undefined;
  private lease: MarkLease | undefined;
  /** That of the latest window. */
  private tracker: TargetTracker | undefined;
  private run: ChangeRun | undefined;
  private lastEvent: string | undefined;
  private pending: Promise<PendingWindow> | undefined;
  private readonly upkeep: Upkeep | undefined;
  /** Known with the lease, under an upkeep. */
  private owner: MarkOwner | undefined;
  private stopWatching: (() => void) | undefined;
  /** Whether the block is to get the next window even if that is empty. */
  private mustVisitTarget = false;
  private needsRanges = false;
  private readonly idleCheck: IdleCheck;
  private readonly rules: BlockRules<MarkWindow>;

  constructor(
    private readonly settings: ChangeSettings,
    private readonly mode: 'run' | 'follow',
    private readonly handle: SchedulerHandle,
    private readonly signal?: AbortSignal,
  ) {
    this.upkeep = upkeeps.get(handle);
    this.lease = this.upkeep?.lease;
    this.idleCheck = new IdleCheck(handle.scheduler.clock, signal);
    const open = async (request: MarkRequest): Promise<MarkWindow> =>
      this.markWindowFor((this.request = checked(request)));
    this.rules = { name: NAME, hwmExample: "{ name: 'my-mark' }", repeats: true, store: settings.store, open };
  }

  get isFailing(): boolean {
    return this.failingSince !== undefined;
  }

  get logger(): Log {
    return this.handle.scheduler.throttled(this.request?.source.connection.logger ?? defaultLog);
  }

  /** Calls the block with the window in hand. The first call learns of the mark from the block's reader. */
  async deliver<Result>(work: () => Result | Promise<Result>): Promise<{ result: Result; end: BlockEnd }> {
    const block = new Block(this.rules, this.request && this.markWindowFor(this.request));
    const result = await block.call(work);
    // A failure that the block caught must not pass for the end of the data.
    const pending = await this.pending;
    if (!(await block.windowTaken()))
      return { result, end: pending?.window.isEmpty ? await this.saveEmpty(pending) : 'unread' };
    if (this.isSaving) this.isSaving = await block.commit();
    return { result, end: this.isSaving ? 'saved' : 'unsaved' };
  }

  /** Waits for a window that has something in it. False when a `run` has caught up. */
  async advance(): Promise<boolean> {
    for (;;) {
      this.pending = undefined;
      await this.betweenWindows();
      const pending = await (this.run ? this.run.next() : this.open());
      if (!pending) return false;
      await this.confirm(false);
      this.pending = Promise.resolve(pending);
      this.tracker = pending.window.facts.targets;
      if (!pending.window.isEmpty || this.mustVisitTarget) return true;
      if (this.mode === 'follow') await this.idleCheck.runIfDue(pending.window.facts);
      await this.saveEmpty(pending);
    }
  }

  /** Drops the windows in hand, so that the next comes from the stored mark. */
  async rewind(): Promise<void> {
    this.handle.enter('retrying');
    this.failingSince ??= this.handle.scheduler.clock.now();
    this.owesWindow ||= this.hasWindow && this.run!.hasContent;
    await this.dropRun();
  }

  /** True if the upkeep is going to mend what has failed the runner, which may then go on at once. */
  async recovers(error: unknown): Promise<boolean> {
    if (!this.upkeep?.mends(error)) return false;
    await this.dropRun();
    return true;
  }

  private async betweenWindows(): Promise<void> {
    const { upkeep, owner, run } = this;
    if (!upkeep || !owner || !run) return;
    if (run.state === 'following' && this.isSaving) await upkeep.afterWindow(owner, run.hasCaughtUp);
    if (upkeep.isDue) await this.dropRun();
  }

  private async dropRun(): Promise<void> {
    this.handle.leaveTurn();
    await this.run?.close();
    if (this.run) this.lastEvent = this.run.lastEvent;
    this.run = this.pending = this.loss = undefined;
    this.isSaving = true;
  }

  async close(): Promise<void> {
    this.stopWatching?.();
    this.handle.leaveTurn();
    await this.run?.close();
    await this.lease?.release();
  }

  private async saveEmpty(pending: PendingWindow): Promise<BlockEnd> {
    if (!this.isSaving) return 'unsaved';
    await this.confirm(false);
    await pending.save(newRunId());
    this.noteSaved(pending.window);
    return 'saved';
  }

  private markWindowFor(request: ChangeRequest): MarkWindow {
    const assignment: ChangeAssignment = {
      kind: 'changes',
      window: async (isPreview, needsRanges) => {
        this.needsRanges ||= needsRanges;
        return isPreview && !this.pending ? this.preview() : (await (this.pending ??= this.open())).window;
      },
    };
    return { request, assignment, save: async (runId) => this.save((await this.pending)!, runId) };
  }

  private async save({ window, save }: PendingWindow, runId: string): Promise<void> {
    await this.confirm(!window.isEmpty);
    if (window.owesDeletes) {
      throw new StrategyError(
        `A window of the mark ${quote(this.request!.name)} has deletes, and nothing took them, so the mark stays. Give the frame to a writer, or await df.deletedIds() and apply them.`,
        { reason: 'deletesNotTaken', facts: { mark: this.request!.name } },
      );
    }
    await save(runId);
    this.mustVisitTarget = false;
    this.idleCheck.watch(window.rechecks);
    this.noteSaved(window);
  }

  private noteSaved({ isEmpty }: ChangeWindow): void {
    this.owesWindow &&= isEmpty;
    if (this.owesWindow) return;
    this.handle.enter(this.run!.state);
    if (this.failingSince === undefined) return;
    const seconds = Math.ceil((this.handle.scheduler.clock.now() - this.failingSince) / 1000);
    const mark = this.request!.name;
    this.failingSince = undefined;
    this.logger.recovered(`The follower of the mark ${quote(mark)} is going again, after ${seconds} s.`, { mark });
  }

  private settingsFor(mode: RunSettings['mode']): RunSettings {
    const request = this.request!;
    const signal = anySignal(this.signal, request.source.settings.signal);
    const handle = mode === 'preview' ? new Scheduler().join() : this.handle;
    const confirm = (): Promise<void> => this.confirm(this.hasWindow);
    const needsRanges = (): boolean => this.needsRanges;
    return { ...this.settings, request, mode, signal, handle, confirm, needsRanges, lastEvent: this.lastEvent };
  }

  private async open(): Promise<PendingWindow> {
    const settings = this.settingsFor(this.mode);
    this.lease ??= new MarkLease(settings.store, settings.request.name, settings.leaseMs, this.logger);
    await this.lease.acquire(this.mode === 'follow', settings.signal, () => this.handle.enter('standby'));
    const run = new ChangeRun({ ...settings, ...(await this.performUpkeep(settings)) });
    const pending = await run.first().catch(async (error) => {
      await run.close();
      throw error;
    });
    this.run = run;
    this.tracker = pending.window.facts.targets;
    if (this.handle.state !== 'retrying') this.handle.enter(run.state);
    return pending;
  }

  /** Gives what the next run has to know of it. */
  private async performUpkeep({ store, request, signal }: RunSettings): Promise<Partial<RunSettings>> {
    const { upkeep, handle } = this;
    if (!upkeep) return {};
    const owner = (this.owner ??= new MarkOwner(store, request, this.lease!, handle, signal, () => this.confirm(true)));
    if (this.mode === 'follow') this.stopWatching ??= upkeep.watch(owner);
    await upkeep.perform(owner);
    const { sampleIds } = owner;
    owner.sampleIds = undefined;
    // An event from before a new position says nothing about it.
    if (sampleIds) [this.lastEvent, this.mustVisitTarget] = [undefined, true];
    return {
      sampleIds,
      lastEvent: this.lastEvent,
      upkeep: {
        isDue: () => upkeep.isDue,
        noteSource: (news) => upkeep.noteSource(owner, news),
        noteLoss: (loss) => upkeep.noteLoss(owner, loss),
      },
    };
  }

  private async preview(): Promise<ChangeWindow> {
    const run = new ChangeRun(this.settingsFor('preview'));
    return (await run.first().finally(() => run.close())).window;
  }

  /** Throws if another runner has the mark. `mayHaveWritten` is true while a block has, or has just had, a window. */
  async confirm(mayHaveWritten: boolean): Promise<void> {
    if (!this.loss && (await (this.lease?.isHeld() ?? true))) return;
    const mark = this.request!.name;
    const targets = this.tracker ? [...this.tracker.known, ...this.tracker.notes] : [];
    const harm = (audience: Audience): string =>
      mayHaveWritten
        ? `This one was writing a window, and may have put old versions of rows over newer ones. Mend that with ${repairStep(audience, mark, targets)}.`
        : 'This one was writing nothing.';
    throw (this.loss ??= new HWMConflictError(
      (audience) =>
        `The lease on the mark ${quote(mark)} was not renewed in time, and another runner has taken it over. ${harm(audience)} If this runner is often held up for so long, raise leaseMs.`,
      { reason: 'leaseLost', facts: { mark, mayHaveWritten } },
    ));
  }

  /** A lost lease or a source that has gone says more than the failure that it has led to. */
  async causeOf(error: unknown): Promise<unknown> {
    if (!this.hasWindow) return this.loss ?? error;
    await this.confirm(true).catch(() => {});
    if (!this.loss && this.isFailing && error instanceof HWMConflictError && error.reason === 'markConflict')
      return lateSave(this.request!.name, error);
    // After a fault of the driver's, the question would only wait for the same server again.
    const isOwnFinding = error instanceof ConnectionError && error.cause === undefined;
    return this.loss ?? (isOwnFinding ? await this.run!.faultOfSource().catch(() => {}) : undefined) ?? error;
  }

  /** Whether a block has a window, or has failed with one. */
  private get hasWindow(): boolean {
    return this.pending !== undefined && this.run !== undefined;
  }
}

/** A conflict under the runner's own lease, just after a fault, is with a save of its own whose answer was lost. */
function lateSave(mark: string, cause: HWMConflictError): HWMConflictError {
  const message = `A save of the mark ${quote(mark)} that seemed to fail has arrived late. The runner goes on from there.`;
  return classified(new HWMConflictError(message, { facts: cause.facts, cause }), 'transient');
}

function checked(request: MarkRequest): ChangeRequest {
  if (request.kind === 'changes') return request as ChangeRequest;
  throw new StrategyError(
    `${NAME} follows every change, but the mark ${quote(request.name)} follows the field ${printable(request.path!)}. Remove hwm.expression and give the mark a new name, or use IncrementalStrategy.`,
  );
}
