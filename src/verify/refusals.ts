import type { HWMStore } from '../../hwm-store/store.js';
import { StoredPosition } from '../../strategies/changes/stored-position.js';
import { StoredMark } from '../../strategies/stored-mark.js';
import type { ChangeRequest } from '../changes/request.js';
import { inspectSource } from '../changes/source-info.js';
import type { TargetNote } from '../changes/state.js';
import { isReshapedFor, type TargetFacts } from '../changes/target-tracker.js';
import type { FieldRequest } from '../hwm/request.js';
import { ConfigError } from '../support/errors.js';
import { printable, quote } from '../support/text.js';
import type { Audience } from '../support/wording.js';
import type { Target } from '../targets/target.js';
import type { RowChecker } from './row-checker.js';
import type { VerifyState } from './verify-state.js';
import type { VerifyOptions } from './options.js';
import type { Original } from './original.js';

/** A misspelt source reads as an empty one, and every row of the target as extra. */
export function refuseMissingSource({ exists, source }: Pick<Original, 'exists' | 'source'>, target: Target): void {
  if (exists) return;
  const message = `${printable(target.name)} is not repaired, because ${printable(source.connection.database)} has no collection ${quote(source.collection)}, so every row would count as extra. Check the source's name and database.`;
  const facts = { collection: source.collection, target: target.name };
  throw new ConfigError(message, { reason: 'sourceMissing', facts });
}

/** Throws for a stored mark that is not the reader's, or that says that a repair would write the wrong rows. */
export async function checkMark(
  { reading: { mark }, source }: Original,
  target: Target,
  store: HWMStore,
  { transform, repair }: Pick<VerifyOptions, 'transform' | 'repair'>,
): Promise<void> {
  if (!mark) return;
  const { logger } = source.connection;
  if (mark.kind === 'changes') await inspectSource(source);
  if (!(await store.get(mark.name))) {
    const message = `The store has no mark ${quote(mark.name)}, so all that ${printable(target.name)} lacks counts as pending. If the copy has run, check that this is its store.`;
    logger.warn(message, 'markMissing', { mark: mark.name });
  }
  if (mark.kind !== 'changes') return void (await StoredMark.load(store, { ...mark, source } as FieldRequest));
  const stored = await new StoredPosition(store, { ...mark, source } as ChangeRequest).load();
  if (transform || !stored) return;
  const facts = await target.describe(undefined);
  if (repair) refuseReshaped(mark.name, facts, stored.targets);
  else if (isReshapedFor(facts, stored.targets))
    logger.warn(reshaping(mark.name, target.name), 'rowsReshaped', { mark: mark.name, target: target.name });
}

function reshaping(mark: string, target: string): (audience: Audience) => string {
  const fault = `The rows of the mark ${quote(mark)} were reshaped on their way to ${printable(target)}`;
  return ({ isJob }) =>
    isJob
      ? `${fault} by a program, and this job does not do the same. Verify them from that program.`
      : `${fault}, as by filter() or map(), and verify() has no transform that does the same. Pass one, or (df) => df if they no longer are.`;
}

/** For a repair that has no transform. */
export function refuseReshaped(mark: string, target: TargetFacts, notes: readonly TargetNote[]): void {
  if (!isReshapedFor(target, notes)) return;
  throw new ConfigError((audience) => `Nothing is repaired. ${reshaping(mark, target.name)(audience)}`, {
    reason: 'rowsReshaped',
    facts: { mark, target: target.name },
  });
}

export function refuseBlindDeletes({ target }: VerifyState, { hasNamelessDrops }: RowChecker): void {
  if (!hasNamelessDrops) return;
  throw new ConfigError(
    ({ isJob }) =>
      `${printable(target)} is not repaired, because the reader's mode has dropped malformed documents, and their rows cannot be told from extra ones, since ${isJob ? '' : 'transform or '}the schema does not keep their ids. Fix the documents, or repair without ${isJob ? '--delete-extra' : 'deleteExtra'}.`,
    { reason: 'malformedRows', facts: { target } },
  );
}
