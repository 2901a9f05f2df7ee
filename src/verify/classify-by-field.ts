import type { HWMStore } from '../../hwm-store/store.js';
import { MarkRun } from '../../strategies/mark-run.js';
import type { Plan } from '../../strategies/plan.js';
import type { HWM } from '../hwm/hwm.js';
import { MarkField } from '../hwm/field.js';
import { toMarkValue } from '../hwm/position.js';
import type { FieldRequest } from '../hwm/request.js';
import { between, excluding, including } from '../hwm/window.js';
import type { Fields } from '../support/objects.js';
import type { RowChecker } from './row-checker.js';
import type { VerifyState } from './verify-state.js';

const MAX_ROUNDS = 5;

/** Matches what the next run would deliver after `mark`, and whatever rises above it from now on. */
async function undelivered(request: FieldRequest, mark: HWM | undefined): Promise<Fields> {
  if (!mark) return {};
  const plan: Plan = {
    name: 'verify()',
    needsMark: true,
    repeats: false,
    zone: 'UTC',
    // Nothing is saved, so nothing else is called.
    store: { get: async () => mark } as Partial<HWMStore> as HWMStore,
    nextWindow: ({ from, end }) => between(from, including(end)),
  };
  const onStray = request.options.onStray === 'error' ? 'skip' : request.options.onStray;
  const run = await MarkRun.open(plan, { ...request, options: { ...request.options, onStray } });
  const { filter } = await run.first();
  const above = new MarkField(request, mark.type).within({ lower: excluding(toMarkValue(mark.value)!) });
  return filter ? { $or: [above, filter] } : above;
}

/** Under a mark on a field, a row is wrong if it differs twice in one version that the mark has passed. */
export async function classifyByField(
  state: VerifyState,
  checker: RowChecker,
  store: HWMStore,
  request: FieldRequest,
): Promise<void> {
  let known: { revision: number | undefined; filter: Fields } | undefined;
  for (let round = 0; round < MAX_ROUNDS && state.suspects.size > 0; round++) {
    // Read the mark first: one that is saved during the comparison covers rows that were compared before they arrived.
    const mark = await store.get(request.name);
    const start = performance.now();
    await state.revise((group) => checker.recheck(group), checker.pieces);
    if (state.suspects.size === 0) return;
    // The second round finds wrong only versions that the first has seen, for which its filter still holds.
    if (!known || round > 1 || known.revision !== mark?.revision)
      known = { revision: mark?.revision, filter: await undelivered(request, mark) };
    const { filter } = known;
    await state.revise(async (group) => {
      const pending = await checker.differingWithin(filter, group);
      state.pending += pending.size;
      const left = group.filter(({ key }) => !pending.has(key));
      await state.wrong.add(left.filter(({ since }) => since! < start));
      return left.filter(({ since }) => since! >= start);
    }, checker.pieces);
  }
  await state.conclude('pending');
}
