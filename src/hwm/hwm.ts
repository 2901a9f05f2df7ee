import type { MarkType, MarkValue } from './value.js';

/** What a mark remembers of the documents just below it, so that late ones can be told from delivered ones. */
export interface HWMEdge {
  /** The next run looks again from here. */
  readonly floor: MarkValue;
  /** The delivered documents from the floor up, or digests of them. A store keeps this text as it is. */
  readonly known: string;
}

/** A mark before a store has numbered it. */
export interface HWMInput {
  readonly name: string;
  /** `changes` is a place in the change stream: `value` is its cluster time, and `edge.known` holds the rest. */
  readonly kind: 'field' | 'changes';
  /** The collection. */
  readonly source: string;
  /** Missing in a mark that was imported or set by hand. */
  readonly database?: string;
  /** The field, or a dotted path. A change mark has `$changeStream` here. */
  readonly expression: string;
  readonly type: MarkType;
  readonly value: MarkValue;
  readonly description?: string;
  /** A hash of the reader's `where` and `pipeline`, to notice when they change. */
  readonly queryHash?: string;
  /** Names the run that saved the mark. The files that it wrote have this in their names. */
  readonly runId?: string;
  readonly edge?: HWMEdge;
}

/** A stored high-water mark. */
export interface HWM extends HWMInput {
  /** Counts from 1, and keeps counting across a reset. */
  readonly revision: number;
  readonly modifiedAt: Date;
}
