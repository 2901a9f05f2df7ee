import type { Timestamp } from 'mongodb';
import type { Moment, Source } from '../mongodb/source.js';
import type { IdKey } from '../bson/ids.js';
import type { Position } from './position.js';

export interface FeedSettings {
  readonly maxChanges: number;
  /** The time up to which changes are fetched without a pause. */
  readonly goal: Timestamp;
  readonly isRouter: boolean;
  /** After the goal, the pause between two requests, which lets events gather on the server. */
  readonly pauseMs: number;
}

/** A feed, as the cursor that fills it sees it. */
export interface Subscriber {
  readonly source: Source;
  readonly settings: FeedSettings;
  readonly isFull: boolean;
  /** Never the token of another collection's event, at which a stream of its own could not resume. */
  position: Position;
  /** Set while its stored position is an event that the oplog has yet to show. */
  isUnproven: boolean;
  /** Only a cursor of its own collection sets this. */
  reachesGoal: boolean;
  /** The time of the first event among the ids that it holds. */
  firstEventAt: Timestamp | undefined;
  /** The time of the last event that it was given. */
  lastEventAt: Timestamp | undefined;
  add(key: IdKey): void;
  /** Its cursor has broken off. */
  onFault(): void;
  /** Called before the first page of each cursor. */
  onOpened(): void;
  /** Called with each page, and a moment at which a read sees all of it. */
  notify(moment: Moment): void;
  /** Returns when it is no longer full. */
  drained(): Promise<void>;
}
