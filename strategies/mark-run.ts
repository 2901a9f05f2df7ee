import { shift } from '../src/hwm/amount.js';
import type { MarkField } from '../src/hwm/field.js';
import { graceLimit, highestNotAhead, isAheadOf } from '../src/hwm/next-mark.js';
import { toMarkValue } from '../src/hwm/position.js';
import type { FieldAssignment, FieldRequest } from '../src/hwm/request.js';
import { applyOnStray, type StrayHandling } from '../src/hwm/strays.js';
import { scanEdge, type MarkState } from '../src/hwm/edge-scan.js';
import { markTypeOf, type MarkValue } from '../src/hwm/value.js';
import { between, excluding, including, type Bound, type Order, type Window } from '../src/hwm/window.js';
import { StrategyError } from '../src/support/errors.js';
import type { Fields } from '../src/support/objects.js';
import { show } from '../src/support/text.js';
import { settingsFor, startAboveStop, type MarkSettings } from './mark-settings.js';
import { findStrayOf, openField, warnIfBelowMark, warnIfOverrun, warnOfFutureMark } from './open-field.js';
import type { Plan } from './plan.js';
import { StoredMark } from './stored-mark.js';

/** What is fixed before the first window. */
interface RunStart {
  readonly field: MarkField;
  readonly settings: MarkSettings;
  readonly stored: StoredMark | undefined;
  readonly initial: MarkState | undefined;
  readonly clock: number;
  /** Undefined when there is neither a mark nor a document. */
  readonly end: MarkValue | undefined;
  /** The most that may be saved, where `end` is ahead of the clock. */
  readonly ceiling: MarkValue | undefined;
  readonly strays: StrayHandling;
}

interface FilteredWindow {
  readonly window: Window;
  readonly filter: Fields | undefined;
}

const NO_STRAYS: StrayHandling = { deliver: false, leftOut: 0 };

/** One mark through one run of a strategy: its windows in turn, and its state after each. */
export class MarkRun {
  /** The state once the latest window has been delivered. */
  private state: MarkState | undefined;
  private from: Bound | undefined;
  private origin: MarkValue | undefined;
  private windows = 0;
  private hasLookedAhead = false;
  private isDone: boolean;

  private constructor(
    private readonly plan: Plan,
    readonly request: FieldRequest,
    private readonly fixed: RunStart,
  ) {
    const { initial, field, end } = fixed;
    const { start, offset } = fixed.settings;
    this.state = initial;
    this.isDone = end === undefined;
    if (initial)
      this.from = excluding(
        offset === undefined ? initial.value : shift(field.type, initial.value, offset, -1n, plan.zone),
      );
    else this.from = start === undefined ? undefined : including(start);
  }

  static async open(plan: Plan, request: FieldRequest): Promise<MarkRun> {
    const stored = plan.store && (await StoredMark.load(plan.store, request));
    const initial = stored?.state();
    const clock = await request.source.synchronize();
    const field = await openField(request, plan, initial?.value);
    const settings = settingsFor(field.type, plan, request.options);
    const { start, stop } = settings;

    const first = start === undefined ? undefined : including(start);
    const unread = between(initial ? excluding(initial.value) : first, undefined);
    const highest = await field.highest(unread);
    if (initial && highest === undefined) await warnIfBelowMark(field, request.name, initial.value);
    if (initial && highest !== undefined) await warnIfOverrun(field, request.name, initial.value);
    const order = await field.order([initial?.value, highest, start, stop]);
    if (start !== undefined && stop !== undefined && order.compare(start, stop) > 0)
      throw startAboveStop(plan.name, start, stop);
    const end = highest === undefined ? initial?.value : order.max(initial?.value, order.min(highest, stop));

    const stray = await findStrayOf(field, request, initial !== undefined);
    const strays = stray === undefined ? NO_STRAYS : await applyOnStray(field, request.options, stray, !initial);
    const isAhead = stored !== undefined && end !== undefined && isAheadOf(clock, field.type, end);
    if (isAhead && settings.grace === false) warnOfFutureMark(request, end);
    const ceiling =
      isAhead && settings.grace !== false ? await highestNotAhead(field, unread, clock, initial?.value) : undefined;
    return new MarkRun(plan, request, { field, settings, stored, initial, clock, end, ceiling, strays });
  }

  /** The run's first window, which exists even with no data. It also carries the strays. */
  async first(): Promise<FieldAssignment> {
    const { field, strays, initial } = this.fixed;
    const { from } = this;
    let step = await this.nextStep(true);
    // Late documents may wait below the mark although nothing lies above it.
    if (!step && initial) step = await this.take(between(from, including(initial.value)));
    const filter = step?.filter;
    const window =
      step && (filter || !this.plan.repeats) ? step.window : between(from, initial && including(initial.value));
    const withStrays = strays.deliver ? { $or: [field.strays(), ...(filter ? [filter] : [])] } : filter;
    return this.assign({ window, filter: withStrays }, strays);
  }

  async next(): Promise<FieldAssignment | undefined> {
    const step = await this.nextStep(false);
    return step && this.assign(step, NO_STRAYS);
  }

  private assign(step: FilteredWindow, { deliver, leftOut }: StrayHandling): FieldAssignment {
    const { query, isIndexed } = this.fixed.field;
    return { kind: 'field', ...step, includesStrays: deliver, straysLeftOut: leftOut, query, isIndexed };
  }

  /** Saves the mark as it stands after the latest window. */
  async save(runId: string): Promise<void> {
    if (this.state) await this.fixed.stored?.save(this.state, runId);
  }

  /** Jumps over windows whose documents are all known. With `orEmpty`, gives the last of those if no other is left. */
  private async nextStep(orEmpty: boolean): Promise<FilteredWindow | undefined> {
    let step: FilteredWindow | undefined;
    do {
      const window = this.isDone ? undefined : await this.askStrategy();
      if (!window) return orEmpty ? step : undefined;
      step = await this.take(window);
      if (!step.filter && this.plan.repeats && !this.hasLookedAhead) await this.skipRestIfKnown();
    } while (!step.filter && this.plan.repeats);
    return step;
  }

  /** Documents dated in the future were delivered by an earlier run, and would each cost a window to find that out. */
  private async skipRestIfKnown(): Promise<void> {
    this.hasLookedAhead = true;
    const { state, from, windows, isDone } = this;
    if (isDone || !(await this.take(between(from, including(this.fixed.end!)))).filter) return;
    Object.assign(this, { state, from, windows, isDone });
  }

  private async askStrategy(): Promise<Window | undefined> {
    const { field, settings, initial, end } = this.fixed;
    const { from } = this;
    const { stop } = settings;
    const limit = stop === undefined ? end! : (await field.order([end, stop])).min(end, stop);
    const chosen = await this.plan.nextWindow({
      index: this.windows,
      type: field.type,
      mark: initial?.value,
      origin: async () => (this.origin ??= settings.start ?? initial?.value ?? (await field.lowest()) ?? end!),
      zone: this.plan.zone,
      from,
      end: end!,
      lowest: (skip) => field.lowest(between(from, including(limit)), skip),
    });
    if (!chosen) return undefined;
    const [lower, upper] = [chosen.lower, chosen.upper].map(
      (bound) => bound && { value: toMarkValue(bound.value)!, inclusive: bound.inclusive },
    );
    if (upper?.inclusive !== true || [lower, upper].some((bound) => bound && markTypeOf(bound.value) !== field.type)) {
      throw new StrategyError(
        `${this.plan.name} chose the window ${show(chosen)}. Give it an upper end that is inclusive, and values of the type ${field.type}.`,
      );
    }
    return between(lower, upper);
  }

  /** Fits a window between what has been read and the run's end, and moves past it. */
  private async take(chosen: Window): Promise<FilteredWindow> {
    const { field, settings, stored, end } = this.fixed;
    const { from, state } = this;
    const bounds = [chosen.lower, chosen.upper, from].map((bound) => bound?.value);
    const order = await field.order([...bounds, end, state?.value, state?.edge?.floor, settings.start, settings.stop]);
    if (chosen.lower && order.compare(chosen.lower.value, chosen.upper!.value) > 0) {
      throw new StrategyError(
        `${this.plan.name} chose a window from ${show(chosen.lower.value)} down to ${show(chosen.upper!.value)}. Swap its ends.`,
      );
    }
    const window = order.intersect(chosen, between(from, including(end!)));
    const isFirst = this.windows++ === 0;
    if (!isFirst && order.isBelow(window.upper!.value, { lower: from })) {
      throw new StrategyError(
        `${this.plan.name} chose a window that ends at ${show(window.upper!.value)}, where the run has already been. End each window above context.from.`,
      );
    }
    if (!order.isBelow(window.upper!.value, { lower: from })) this.from = excluding(window.upper!.value);
    this.isDone = order.compare(window.upper!.value, end!) >= 0;
    if (!stored) return { window, filter: field.within(window) };

    // All that lies below a mark counts as delivered, so the read reaches back to where the last one stopped.
    const fresh = between(state ? from : window.lower, including(order.min(window.upper!.value, settings.stop)));
    return { window, filter: await this.advanceMark(order, fresh, isFirst) };
  }

  /** Moves the state past `fresh`, and gives the filter for what that leaves to deliver. */
  private async advanceMark(order: Order, fresh: Window, looksBack: boolean): Promise<Fields | undefined> {
    const { field, initial, clock, ceiling } = this.fixed;
    const { grace, start, offset } = this.fixed.settings;
    const before = this.state;
    const reached = fresh.upper!.value;
    const value = order.max(before?.value, order.min(reached, ceiling));
    if (grace === false) {
      this.state = { value };
      return order.isEmpty(fresh) ? undefined : field.within(fresh);
    }
    const settled = order.min(value, reached);
    const lowestFloor = before ? (before.edge?.floor ?? before.value) : start;
    const nextFloor = order.max(lowestFloor, order.min(settled, graceLimit(field.type, settled, grace, clock)));
    const rereads = initial !== undefined && offset !== undefined;
    const request = { order, before, fresh, looksBack, rereads, nextValue: value, nextFloor };
    const { filter, edge } = await scanEdge(field, request);
    this.state = { value, edge };
    return filter;
  }
}
