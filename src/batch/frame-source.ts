import type { Delivery, Scope } from '../hwm/scope.js';
import type { Window } from '../hwm/window.js';
import type { Schema } from '../schema/schema.js';
import type { RecordBatch } from './record-batch.js';

/** What the latest read of a frame has seen so far. A derived frame shows the counts of its source. */
export interface FrameStats {
  readonly rows: number;
  /** The size of the documents that the server sent. */
  readonly bytes: number;
  /** Documents that did not fit the schema, in a lenient mode. */
  readonly malformed: number;
  /** Documents that the mark cannot place, and that were left out. */
  readonly strays: number;
}

export function newStats(): { -readonly [Name in keyof FrameStats]: number } {
  return { rows: 0, bytes: 0, malformed: 0, strays: 0 };
}

/** Why a frame is read. */
export interface Purpose {
  /** A look, as by `count` or `head`, delivers nothing and so backs no mark. */
  readonly isLook?: boolean;
  /** How many rows will probably be enough. */
  readonly wanted?: number;
  /** Whether large batches matter more than the speed of reading. */
  readonly wantsFullBatches?: boolean;
}

export interface FrameSource<Row> {
  readonly schema: Schema<Row>;
  readonly window: Window;
  readonly stats: FrameStats;
  /** The block that the frame was made in. */
  readonly origin?: Scope;
  /** What a writer needs to know of the read. */
  readonly provenance?: { readonly idWasObjectId: boolean; readonly delivery: Delivery | undefined };
  read(purpose: Purpose): AsyncIterable<RecordBatch<Row>>;
}
