/** A row that is wrong. It holds no value but the id. */
export interface VerifyExample {
  readonly id: unknown;
  readonly kind: 'missing' | 'different' | 'extra';
  /** Where a `different` row differs, as `items[2].qty`. */
  readonly paths: readonly string[];
}

/** `missing`, `different` and `extra` count the rows that are left wrong, so a repaired row is in none of them. */
export interface VerifyResult {
  /** The rows that the reader gave. */
  readonly rows: number;
  /** Rows that the target lacks. */
  readonly missing: number;
  /** Rows that the target holds with another value. */
  readonly different: number;
  /** Rows that only the target has. */
  readonly extra: number;
  /** Rows that differ because a change is still on its way. They are not wrong. */
  readonly pending: number;
  /** Rows that were wrong, and that `repair` has corrected. */
  readonly repaired: number;
  /** Up to 20 of the rows that were found wrong. Those that are left wrong come before those that were repaired. */
  readonly examples: readonly VerifyExample[];
}

export interface VerifyProgress {
  /** Both sides are compared in full. Then the rows that differed are checked again, and perhaps repaired. */
  readonly phase: 'compare' | 'recheck' | 'repair';
  /** The rows that the reader has given. */
  readonly rows: number;
  /** About how many there will be, if that is known. */
  readonly estimatedTotal: number | undefined;
  /** The rows that differed and have no verdict yet. */
  readonly suspects: number;
}
