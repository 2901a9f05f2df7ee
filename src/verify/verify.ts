import { scopes } from '../block/scope.js';
import type { FieldRequest } from '../hwm/request.js';
import { readingOf } from '../reader/db-reader.js';
import { ConfigError } from '../support/errors.js';
import { parseOptions } from '../support/options.js';
import { printable } from '../support/text.js';
import type { Comparer } from '../targets/comparison.js';
import { targetOf, type Target } from '../targets/target.js';
import { RowChecker } from './row-checker.js';
import { VerifyState } from './verify-state.js';
import { classifyByChanges, classifyByFullPass } from './classify-by-changes.js';
import { classifyByField } from './classify-by-field.js';
import { classifyByWaiting } from './classify-by-waiting.js';
import { VerifyOptions } from './options.js';
import { Original } from './original.js';
import { checkMark, refuseBlindDeletes, refuseMissingSource } from './refusals.js';
import { repairRows } from './repair.js';
import type { VerifyResult } from './result.js';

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
      `verify() cannot compare ${printable(target.name)} with its source, because rows cannot be looked up in a folder. It takes a DBWriter, to a collection or a table.`,
    );
  }
  return verifyTarget(target, settings);
}

type Settings = Omit<VerifyOptions, 'writer'> & { readonly adapt?: (comparer: Comparer) => Comparer };

export async function verifyTarget(target: Target, settings: Settings): Promise<VerifyResult> {
  const state = new VerifyState(target.name, settings.signal, settings.onProgress);
  try {
    // These reads and writes deliver no window, so a block around the call must not hear of them.
    await scopes.run(undefined as never, () => compare(state, target, settings));
    return await state.result();
  } finally {
    await state.close();
  }
}

async function compare(state: VerifyState, target: Target, settings: Settings): Promise<void> {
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
  for await (const found of checker.compareAll((rows) => (state.rows += rows))) await state.suspects.add(found);
  await state.report();

  state.phase = 'recheck';
  if (markBefore) await classifyByFullPass(state, checker, markBefore);
  if (!store || !mark || !exists) await classifyByWaiting(state, checker, exists && followsChanges);
  else if (followsChanges) await classifyByChanges(state, checker, store, mark.name);
  else await classifyByField(state, checker, store, { ...mark, source } as FieldRequest);
  if (!repair) return;

  state.phase = 'repair';
  if (deleteExtra) refuseBlindDeletes(state, checker);
  await repairRows(state, checker, followsChanges ? comparer.onDelete : deleteExtra ? 'delete' : 'ignore');
}
