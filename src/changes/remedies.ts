import { repairCall, resetCall, resyncCall, type Audience } from '../support/wording.js';
import type { TargetNote } from './state.js';

/** In a note from before `isUnrepairable`, only a folder has such an identity. */
const FOLDER_IDENTITY = /^[0-9a-f]{16}$/;

function isRepairable({ isUnrepairable, identity = '' }: TargetNote): boolean {
  return !isUnrepairable && !FOLDER_IDENTITY.test(identity);
}

/** Whether `verify` can repair all targets of a mark. True while none is known. */
export function canRepair(targets: readonly TargetNote[]): boolean {
  return targets.every(isRepairable);
}

/** What makes a mark's targets equal to their source. It is a noun, to follow "until" or "Repair it with". */
export function repairStep(audience: Audience, mark: string, targets: readonly TargetNote[]): string {
  if (audience.isJob) return resyncCall(audience, mark);
  if (canRepair(targets)) return repairCall(audience);
  const newCopy = `a copy into an empty folder (change the writer's path, or empty this one), after ${resetCall(audience, mark)}`;
  return targets.some(isRepairable) ? `${repairCall(audience)} or, for files, ${newCopy}` : newCopy;
}
