import type { Assignment, MarkRequest } from '../block/scope.js';
import type { Fields } from '../support/objects.js';
import type { FieldQuery } from './field.js';
import type { MarkOptions } from './options.js';
import type { MarkType } from './value.js';
import type { Window } from './window.js';

/** What a reader with a mark on a field tells its block. */
export interface FieldRequest extends MarkRequest, FieldQuery {
  readonly kind: 'field';
  readonly path: string;
  readonly options: MarkOptions;
  /** The types that the schema lets the field have, the likeliest first. */
  readonly types: readonly MarkType[];
  /** False if the user takes the field for a number or a time. */
  readonly isTextExpected: boolean;
  /** Whether the schema converts the field, which a query cannot do. */
  readonly isCoerced: boolean;
}

/** The documents that a block assigns to a reader. */
export interface FieldAssignment extends Assignment {
  readonly kind: 'field';
  readonly window: Window;
  /** Joined to the reader's `where`. Undefined when there is nothing to read. */
  readonly filter: Fields | undefined;
  readonly includesStrays: boolean;
  readonly straysLeftOut: number;
  /** Whether an index serves ranges of the mark's field. */
  readonly isIndexed: boolean;
  /** Planning and reading share its source, so that the read sees all that the plan saw. */
  readonly query: FieldQuery;
}
