import { printable, quote } from '../support/text.js';
import { resetCall, type Audience, type Wording } from '../support/wording.js';
import { canRepair, repairStep } from './remedies.js';
import type { TargetNote } from './state.js';

/** The ways in which a target loses what a mark has delivered to it. Each is the reason of a warning or an error. */
export type Loss = 'targetEmptied' | 'targetRestored' | 'targetReplaced' | 'targetVanished';

export const LOSSES: readonly string[] = ['targetEmptied', 'targetRestored', 'targetReplaced', 'targetVanished'];

export interface TargetLoss {
  readonly reason: Loss;
  readonly target: string;
  readonly note: TargetNote;
}

export function describeLoss({ reason, target, note }: TargetLoss, mark: string): Wording {
  const name = printable(target);
  const since = `since rows of the mark ${quote(mark)} went into it`;
  return (audience: Audience) => {
    const repair = repairStep(audience, mark, [note]);
    const copyAgain = `copy everything again after ${resetCall(audience, mark)}`;
    const refill = canRepair([note]) && !audience.isJob ? `${repair}, or ${copyAgain}` : repair;
    return {
      targetEmptied: `${name} has been emptied, wholly or in part, ${since}, and gets only what changes from now on. Unless those rows have left the source too, fill it with ${refill}.`,
      targetRestored: `${name} has gone back in time ${since}, as after a restore from a backup. It lacks changes that the mark has passed: repair it with ${repair}.`,
      targetReplaced: `${name} has been replaced ${since}. If it was dropped during a write, or is older than the mark, it lacks rows: repair it with ${repair}.`,
      targetVanished: `${name} has vanished ${since}, and would get only what changes from now on. Bring it back, or ${audience.isJob ? `fill it with ${repair}` : copyAgain}.`,
    }[reason];
  };
}
