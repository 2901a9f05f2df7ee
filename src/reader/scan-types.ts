import type { RecordBatch } from '../batch/record-batch.js';
import type { RawDocuments } from '../bson/documents.js';
import type { Claim } from '../block/scope.js';
import type { ChangeWindow } from '../changes/window.js';
import type { Window } from '../hwm/window.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import type { Fields } from '../support/objects.js';

/** A read whose window is fixed. */
export interface Scan {
  readonly source: Source;
  /** Undefined when it is known that there is nothing to read. */
  readonly query: Query | undefined;
  readonly window: Window;
  readonly straysLeftOut: number;
  readonly claim?: Omit<Claim, 'assignment'>;
  /** The part of the query's filter that is not the reader's own. */
  readonly windowFilter?: Fields;
  /** Whether the query is one partition already. */
  readonly isPartition?: boolean;
  /** Whether it reads a list of ids through their index. */
  readonly isLookUp?: boolean;
  /** The key of that partition, if it is one of several. */
  readonly partitionField?: string;
  readonly markPath?: string;
  /** May throw, to stop the read before it hands over a batch. */
  beforeBatch?(): Promise<void>;
  /** The field of the window, if it has an index. */
  readonly windowField?: string;
  readonly includesStrays?: boolean;
  /** A window of a change mark. Its pieces narrow the query. */
  readonly changes?: ChangeWindow;
  /** Called with each batch, and the documents that it was made of. */
  onBatch?(batch: RecordBatch, documents: RawDocuments): void;
  /** Called with the documents, or after `cast` the rows, that a lenient mode drops. */
  onDropped?(documents: RawDocuments): void;
  readonly watch?: SchemaWatch;
}

/** Looks after a read whose schema may change. Its methods may throw, to give the read up. */
export interface SchemaWatch {
  /** Whether the schema is about to take in documents that this read has rescued. */
  readonly hasLearned?: boolean;
  /** The scan whose read it has given up, so that the schema can learn first. */
  readonly givenUp?: Scan | undefined;
  /** Called before a batch is handed over, with those of its documents that did not fit. */
  onMisfits?(documents: RawDocuments, read: WatchedRead): void;
  /** Called after the last batch, and so before a writer commits. */
  beforeEnd?(): Promise<void>;
}

export interface WatchedRead {
  readonly scan: Scan;
  readonly hasGivenRows: boolean;
  /** Whether a document of this batch gives no row. */
  readonly losesRows: boolean;
}
