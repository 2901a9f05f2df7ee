import { scopes } from '../block/scope.js';
import type { FieldRequest } from '../hwm/request.js';
import { readingOf } from '../reader/db-reader.js';
import { ConfigError } from '../support/errors.js';
import { parseOptions } from '../support/options.js';
import { printable } from '../support/text.js';
import type { Comparer, Difference } from '../targets/comparison.js';
import { targetOf, type Target } from '../targets/target.js';
import { RowChecker, type PassListeners } from './row-checker.js';
import { VerifyState } from './verify-state.js';
import { classifyByChanges, classifyByFullPass } from './classify-by-changes.js';
import { classifyByField } from './classify-by-field.js';
import { classifyByWaiting } from './classify-by-waiting.js';
import { VerifyOptions } from './options.js';
import { Original } from './original.js';
import { checkMark, refuseBlindDeletes, refuseMissingSource } from './refusals.js';
import { repairRows } from './repair.js';
import type { VerifyResult } from './result.js';
import { Suspects } from './suspects.js';

/** Compares what a reader gives with what a writer's target holds, value by value, and with `repair` repairs the target. */
export async function verify<Row>(options: VerifyOptions<Row>): Promise<VerifyResult> {
  const settings = parseOptions(VerifyOptions, options, 'verify()', { secret: ['reader', 'writer', 'store'] });
  if (settings.deleteExtra && !settings.repair)
    throw new ConfigError(
      'verify(): deleteExtra says what a repair may do, but repair is not set. Set both, or neither.',
    );
  const target = targetOf(settings.writer)!;
  if (!target.comparer) {
    throw new ConfigError(
      `verify() cannot compare ${printable(target.name)} with its source, because rows cannot be looked up in a folder of plain files. It takes a collection, a table or a Delta table.`,
    );
  }
  return verifyTarget(target, settings);
}

interface Settings extends Omit<VerifyOptions, 'writer'>, PassListeners {
  readonly adapt?: (comparer: Comparer) => Comparer;
  /** Set if nobody else writes the target, and any later change is delivered anyway. Each difference is then wrong. */
  readonly isSoleWriter?: boolean;
  /** Whether a repair is to write a wrong row of this kind. The others stay wrong. */
  readonly repairs?: (kind: Difference['kind'], comparer: Comparer) => boolean;
  /** Asked before the first write, with the share of the target's rows that would go. */
  readonly mayRepair?: (share: number) => Promise<boolean>;
}

export async function verifyTarget(target: Target, settings: Settings): Promise<VerifyResult> {
  const state = new VerifyState(target.name, settings.signal, settings.onProgress);
  try {
    // These reads and writes deliver no window, so a block around the call must not hear of them.
    const { sound } = await scopes.run(undefined as never, () => compare(state, target, settings));
    const result = await state.result();
    settings.onSound?.(sound.pick(result.missing + result.pending === 0));
    return result;
  } finally {
    await state.close();
  }
}

async function compare(state: VerifyState, target: Target, settings: Settings): Promise<RowChecker> {
  const { reader, store, transform, repair, deleteExtra, signal } = settings;
  const reading = readingOf(reader);
  const original = new Original(reading, transform, signal, async ({ estimatedTotal }) => {
    if (state.phase !== 'compare') return;
    state.estimatedTotal = estimatedTotal;
    await state.report();
  });
  await original.open();
  if (repair) refuseMissingSource(original, target);
  if (store) await checkMark(original, target, store, settings);

  const { mark } = reading;
  const { source, exists } = original;
  const followsChanges = mark?.kind === 'changes';
  const own = target.comparer!({ followsChanges, collation: original.collation, signal });
  const comparer = settings.adapt?.(own) ?? own;
  const checker = new RowChecker(original, comparer, followsChanges && comparer.onDelete === 'ignore');
  const markBefore = followsChanges && exists ? await store?.get(mark.name) : undefined;
  const counts = { missing: 0, different: 0, extra: 0 };
  for await (const found of checker.compareAll((rows) => (state.rows += rows), settings)) {
    for (const { kind } of found) counts[kind]++;
    await state.suspects.add(found);
  }
  await state.report();

  state.phase = 'recheck';
  if (markBefore) await classifyByFullPass(state, checker, markBefore);
  if (settings.isSoleWriter) await concludeAtOnce(state, checker);
  else if (!store || !mark || !exists) await classifyByWaiting(state, checker, exists && followsChanges);
  else if (followsChanges) await classifyByChanges(state, checker, store, mark.name);
  else await classifyByField(state, checker, store, { ...mark, source } as FieldRequest);
  if (!repair || state.wrong.size === 0) return checker;

  state.phase = 'repair';
  if (deleteExtra) refuseBlindDeletes(state, checker);
  const onExtra = followsChanges ? comparer.onDelete : deleteExtra ? 'delete' : 'ignore';
  const spared = new Suspects(target.name);
  let going = 0;
  try {
    await state.wrong.revise(async (group) => {
      const chosen = group.filter(({ kind }) => settings.repairs?.(kind, comparer) ?? true);
      if (chosen.length < group.length)
        await spared.add(group.filter(({ kind }) => !settings.repairs!(kind, comparer)));
      if (onExtra !== 'ignore') going += chosen.filter(({ kind }) => kind === 'extra').length;
      return chosen;
    });
    const held = state.rows - counts.missing + counts.extra;
    if ((await settings.mayRepair?.(going / Math.max(held, 1))) ?? true) await repairRows(state, checker, onExtra);
  } finally {
    await state.wrong.take(spared);
  }
  return checker;
}

async function concludeAtOnce(state: VerifyState, checker: RowChecker): Promise<void> {
  // An extra row may be the last good version of a dropped one, which only a recheck tells.
  if (checker.hasDrops) await state.revise((group) => checker.recheck(group), checker.pieces);
  await state.conclude('wrong');
}
