import type { Assignment, MarkRequest } from '../block/scope.js';
import type { Fields } from '../support/objects.js';
import type { ChangeWindow } from './window.js';

/** What a reader whose mark follows the change stream tells its block. */
export interface ChangeRequest extends MarkRequest {
  readonly kind: 'changes';
  readonly description: string | undefined;
  readonly schemaHash: string;
  /** The reader's `where`. */
  readonly filter: Fields;
  /** For a stream that evolves: whether its rows have this schema already, though another was declared. */
  readonly isSchemaInEffect?: () => Promise<boolean>;
}

export interface ChangeAssignment extends Assignment {
  readonly kind: 'changes';
  /** A preview takes no lease and saves nothing, so it can stand beside a runner. `needsRanges` rules out a scan. */
  window(isPreview: boolean, needsRanges: boolean): Promise<ChangeWindow>;
}
