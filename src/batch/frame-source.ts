import type { RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import type { Delivery } from '../block/delivery.js';
import type { Scope } from '../block/scope.js';
import type { Window } from '../hwm/window.js';
import type { Mask } from '../masks/mask.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import type { Schema } from '../schema/schema.js';
import type { Fields } from '../support/objects.js';
import type { Fault, Mode } from './batch-decoder.js';
import type { FrameChanges, FrameOperation } from './frame-changes.js';
import type { PathCounts } from './path-counts.js';
import type { RecordBatch } from './record-batch.js';

/** What the latest read of a frame has seen so far. A derived frame shows the counts of its source. A frame has them all. */
export interface FrameStats {
  readonly rows: number;
  /** The size of the documents that the server sent. */
  readonly bytes: number;
  /** Documents that did not fit the schema, in a lenient mode. */
  readonly malformed: number;
  /** Documents with a field outside the schema. They are counted under `unknownFields` and `t.rescued()`. */
  readonly unknown?: number;
  /** Rows whose `t.rescued()` field holds their document. */
  readonly rescued?: number;
  /** Documents that the mark cannot place, and that were left out. */
  readonly strays: number;
}

export function newStats(): { -readonly [Name in keyof FrameStats]-?: number } {
  return { rows: 0, bytes: 0, malformed: 0, unknown: 0, rescued: 0, strays: 0 };
}

/** Why a frame is read. */
export interface ReadPurpose {
  /** A look, as by `count` or `head`, delivers nothing and so backs no mark. */
  readonly isLook?: boolean;
  /** How many rows will probably be enough. */
  readonly wanted?: number;
  /** Whether large batches matter more than the speed of reading. */
  readonly wantsFullBatches?: boolean;
  /** For a source that `takesMasks`, in the order in which they apply. */
  readonly masks?: readonly Mask[];
}

/** A change to the fields: rules that drop or hash, or new names by the old. */
export type Shaping = { readonly mask: Mask } | { readonly names: ReadonlyMap<string, string> };

/** Where a frame's rows come from, for the checks of a writer. */
export interface Provenance {
  readonly source: Source;
  /** Undefined when it is known that there is nothing to read. */
  readonly query: Query | undefined;
  /** The reader's own schema. */
  readonly schema: Schema;
  /** What has been done to the reader's frame, in order. */
  readonly steps: readonly FrameOperation[];
  /** In order, from the reader's own mask on. */
  readonly shaping?: readonly Shaping[];
  readonly delivery: Delivery | undefined;
  /** What reading has shown so far. Derived frames share it. */
  readonly seen: { idWasObjectId: boolean; rescued?: PathCounts };
}

/** A reader's lenient mode, which `cast` follows too. */
export interface Leniency {
  readonly mode: Mode;
  report(input: BsonInput, faults: readonly Fault[]): Promise<void>;
}

/** A few documents to read again, as they are now. */
export interface Lookup {
  readonly filter: Fields;
  /** Called with those that a lenient mode drops. */
  onDropped(documents: RawDocuments): void;
}

export interface FrameSource<Row> {
  readonly schema: Schema<Row>;
  readonly window: Window;
  readonly stats: Required<FrameStats>;
  /** The block that the frame was made in. */
  readonly origin?: Scope;
  /** Undefined for a frame that no reader made. */
  readonly provenance?: Provenance;
  /** Set for a window of a change mark. */
  readonly changes?: FrameChanges;
  readonly leniency?: Leniency;
  /** Gives other documents of the same reader, outside any window. Undefined if its rows are not documents. */
  readonly reread?: (lookup: Lookup) => FrameSource<Row>;
  /** Whether it can mask its documents before it decodes them, so that not even an error shows a value. */
  readonly takesMasks?: boolean;
  read(purpose: ReadPurpose): AsyncIterable<RecordBatch<Row>>;
}
