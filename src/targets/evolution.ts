import type { Wording } from '../support/wording.js';

/** Why a target cannot be made to hold a field's new type. */
export interface Obstacle {
  /** A field at the top level. It stands for every change inside it. */
  readonly field: string;
  readonly reason: 'columnInUse' | 'columnMismatch' | 'privilegeMissing' | 'tooManyColumns' | 'changeRefused';
  /** Whole sentences that name the target, the cause and the remedy. */
  readonly message: Wording;
}

/** A field at the top level that a target cannot hold yet. */
export interface PendingField {
  readonly field: string;
  /** Undefined if nothing is known to prevent the change. */
  readonly obstacle?: Obstacle;
}
