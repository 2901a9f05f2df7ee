import { UUID } from 'mongodb';
import { isForbidden, serverCodeOf } from '../mongodb/driver-errors.js';
import type { Source } from '../mongodb/source.js';
import { HWMError } from '../support/errors.js';
import { printable, quote } from '../support/text.js';
import { classified } from '../support/transient.js';
import { repairCall, resetCall, resyncCall, type Audience } from '../support/wording.js';
import { canRepair } from './remedies.js';
import type { SourceInfo } from './source-info.js';
import type { TargetNote } from './state.js';

export interface LossFacts {
  /** Only after `oplog` is the source known to be the one that was copied, with nothing undone. */
  readonly cause: 'oplog' | 'restored' | 'dropped' | 'renamed' | 'replaced';
  /** Of a collection that was renamed. */
  readonly newName?: string;
}

/** The changes since the position are not all to be had. The message finishes "because …". */
export class HistoryLost extends Error {
  constructor(
    message: string,
    readonly facts: LossFacts,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

const CHANGE_STREAM_FATAL_ERROR = 280;
const CHANGE_STREAM_HISTORY_LOST = 286;

/** Undefined for any fault but the server's refusal of a position. */
export function lossFromServer(cause: unknown): HistoryLost | undefined {
  const code = serverCodeOf(cause);
  if (code === CHANGE_STREAM_HISTORY_LOST)
    return new HistoryLost('its position has left the oplog', { cause: 'oplog' }, { cause });
  if (code !== CHANGE_STREAM_FATAL_ERROR) return undefined;
  const message = 'its position has left the oplog while older ones remain, as after a restore';
  return new HistoryLost(message, { cause: 'restored' }, { cause });
}

export function renamedTo(newName: string): HistoryLost {
  return new HistoryLost(`the collection was renamed to ${quote(newName)}`, { cause: 'renamed', newName });
}

export function replaced(how: string = 'replaced'): HistoryLost {
  return new HistoryLost(`the collection was ${how}`, { cause: 'replaced' });
}

/** For a source that is no longer the collection `known`. Resharding makes a new one. */
export async function lossOf(source: Source, known: string, { identity, isRouter }: SourceInfo): Promise<HistoryLost> {
  if (identity !== undefined) return replaced(isRouter ? 'replaced or resharded' : 'replaced');
  const newName = await nameOf(source, known);
  if (newName !== undefined) return renamedTo(newName);
  return new HistoryLost('the collection was dropped or renamed into another database', { cause: 'dropped' });
}

/** A collection keeps its UUID when it is renamed within its database. */
async function nameOf(source: Source, identity: string): Promise<string | undefined> {
  const uuid = identity.split(' ').at(-1)!;
  if (!UUID.isValid(uuid)) return undefined;
  try {
    const { cursor } = await source.command({ listCollections: 1, filter: { 'info.uuid': new UUID(uuid) } });
    return cursor.firstBatch[0]?.name;
  } catch (error) {
    if (!isForbidden(error)) throw error;
    return undefined;
  }
}

/** For a loss that a writer meets. It is transient, since the next attempt finds it at the mark, and obeys `onHistoryLost`. */
export function lostUnderWindow({ message, facts, cause }: HistoryLost, collection: string): HWMError {
  const error = new HWMError(
    `A window of ${printable(collection)} cannot be finished, because ${message}. The mark stays, and the next attempt says how to go on.`,
    { reason: 'historyLost', facts: { source: collection, ...facts }, cause },
  );
  return classified(error, 'transient');
}

export function describeLoss(loss: HistoryLost, mark: string, collection: string): string {
  return `The mark ${quote(mark)} cannot go on with the changes of ${printable(collection)}, because ${loss.message}`;
}

const CAUTIONS: Partial<Record<LossFacts['cause'], string>> = {
  restored: 'The target may have the only copy of what the source has lost: save that first. ',
  dropped: 'The target may have the only copy of its rows: leave it as it is until the collection is back. ',
};

/** The steps that make the copy equal to its source again. */
export function remedyFor(
  { facts }: HistoryLost,
  mark: string,
  targets: readonly TargetNote[],
  audience: Audience,
): string {
  const caution = CAUTIONS[facts.cause] ?? '';
  if (audience.isJob) {
    const rename =
      facts.newName === undefined
        ? ''
        : `Set the reader's source to ${quote(facts.newName)}, and give its hwm a new name. `;
    const call = resyncCall(audience, rename ? '<new name>' : mark);
    return `${caution}${rename}To make the target equal to the source, run ${call}.`;
  }
  const copy =
    facts.newName === undefined
      ? `Copy everything again after ${resetCall(audience, mark)}.`
      : `Set the reader's source to ${quote(facts.newName)} and give its hwm a new name, which copies everything again.`;
  const folder = canRepair(targets) ? '' : "Change the writer's path, or empty its folder. ";
  const hasTable = targets.length === 0 || targets.some((target) => canRepair([target]));
  const repair = hasTable ? ` Then ${repairCall(audience)} removes the rows that the source no longer has.` : '';
  return `${caution}${folder}${copy}${repair}`;
}
