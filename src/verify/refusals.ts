import type { HWMStore } from '../../hwm-store/store.js';
import { StoredPosition } from '../../strategies/changes/stored-position.js';
import { StoredMark } from '../../strategies/stored-mark.js';
import type { ChangeRequest } from '../changes/request.js';
import { inspectSource } from '../changes/source-info.js';
import { isReshapedFor } from '../changes/target-tracker.js';
import type { FieldRequest } from '../hwm/request.js';
import { ConfigError } from '../support/errors.js';
import { printable, quote } from '../support/text.js';
import type { Target } from '../targets/target.js';
import type { RowChecker } from './row-checker.js';
import type { VerifyState } from './verify-state.js';
import type { VerifyOptions } from './options.js';
import type { Original } from './original.js';

/** A misspelt source reads as an empty one, and every row of the target as extra. */
export function refuseMissingSource({ exists, source }: Original, target: Target): void {
  if (exists) return;
  throw new ConfigError(
    `${printable(target.name)} is not repaired, because ${printable(source.connection.database)} has no collection ${quote(source.collection)}, so every row would count as extra. Check the source's name and database.`,
  );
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
    logger.warn(
      `The store has no mark ${quote(mark.name)}, so all that ${printable(target.name)} lacks counts as pending. If the copy has run, check that this is its store.`,
    );
  }
  if (mark.kind !== 'changes') return void (await StoredMark.load(store, { ...mark, source } as FieldRequest));
  const stored = await new StoredPosition(store, { ...mark, source } as ChangeRequest).load();
  if (transform || !stored || !isReshapedFor(await target.describe(undefined), stored.targets)) return;
  const message = `The rows of the mark ${quote(mark.name)} were reshaped on their way to ${printable(target.name)}, as by filter() or map(), and verify() has no transform that does the same. Pass one, or (df) => df if they no longer are.`;
  if (repair) throw new ConfigError(`Nothing is repaired. ${message}`);
  logger.warn(message);
}

export function refuseBlindDeletes({ target }: VerifyState, { hasNamelessDrops }: RowChecker): void {
  if (!hasNamelessDrops) return;
  throw new ConfigError(
    `${printable(target)} is not repaired, because the reader's mode has dropped malformed documents, and their rows cannot be told from extra ones, since transform or the schema does not keep their ids. Fix the documents, or repair without deleteExtra.`,
  );
}
