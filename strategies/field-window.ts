import type { BlockRules } from '../src/block/block.js';
import type { MarkWindow } from '../src/block/claim.js';
import type { FieldAssignment, FieldRequest } from '../src/hwm/request.js';
import { StrategyError } from '../src/support/errors.js';
import { quote } from '../src/support/text.js';
import { MarkRun } from './mark-run.js';
import type { Plan } from './plan.js';

/** A window of a mark on a field. */
export interface FieldWindow extends MarkWindow {
  next(): Promise<FieldWindow | undefined>;
}

function windowOf(run: MarkRun, assignment: FieldAssignment): FieldWindow {
  return {
    request: run.request,
    assignment,
    save: (runId) => run.save(runId),
    async next() {
      const following = await run.next();
      return following && windowOf(run, following);
    },
  };
}

export function fieldRules(plan: Plan): BlockRules<FieldWindow> {
  return {
    name: plan.name,
    hwmExample: plan.needsMark ? "{ name: 'my-mark', expression: 'updatedAt' }" : undefined,
    repeats: plan.repeats,
    store: plan.store,
    async open(request) {
      if (request.kind !== 'field') {
        throw new StrategyError(
          `${plan.name} follows a field, but hwm.expression is missing from the mark ${quote(request.name)}. Name the field there, or use ChangeStreamStrategy.`,
        );
      }
      const run = await MarkRun.open(plan, request as FieldRequest);
      return windowOf(run, await run.first());
    },
  };
}
