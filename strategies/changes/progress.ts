import type { Timestamp } from 'mongodb';
import type { ChangedIds, ChangeFeed } from '../../src/changes/feed.js';
import type { SourceInfo } from '../../src/changes/source-info.js';
import type { Source } from '../../src/mongodb/source.js';
import type { ChangeMark } from './stored-position.js';

/** A cursor that works answers about every second. */
const MAX_SILENCE_MS = 2000;

/** How far a change mark has come, as its runners know without asking a server. It outlasts their faults. */
export class MarkProgress {
  /** Known once the source has answered. */
  source: Source | undefined;
  info: SourceInfo | undefined;
  /** The stored mark. */
  mark: ChangeMark | undefined;
  savedAt: Date | undefined;
  private feed: ChangeFeed | undefined;
  /** The oldest change that a window has taken, and the stored mark has not passed. */
  private owed: { readonly time: Timestamp; readonly at: number } | undefined;
  /** The last moment at which the change stream is known to have been read. */
  private readAt = Date.now();

  /** `onDelivered` is called with each saved window that leaves no earlier one owed. */
  constructor(private readonly onDelivered: () => void) {}

  /** Whether a window of changes is in hand, or has failed. */
  get owesChanges(): boolean {
    return this.owed !== undefined;
  }

  /**
   * The age of the oldest change that is not delivered. While the change stream is not being read, a change may have
   * come at any time since it was.
   */
  get lagMs(): number {
    const { feed, mark, savedAt } = this;
    const now = Date.now();
    const next = feed?.waitingAt && this.localTimeOf(feed.waitingAt, feed.firstAt);
    const known = Math.min(this.owed?.at ?? Infinity, next ?? Infinity);
    const isRead = feed?.answeredAt !== undefined && feed.isLive && now - feed.answeredAt < MAX_SILENCE_MS;
    const unread = isRead ? now : (feed?.answeredAt ?? this.readAt);
    // The documents that a first copy has yet to reach are waiting too.
    const uncopied = mark?.copy && mark.identity !== undefined ? (savedAt?.getTime() ?? now) : now;
    return Math.max(0, Math.round(now - Math.min(known < Infinity ? known : unread, uncopied)));
  }

  /** The time on the source's clock. */
  get sourceNow(): number {
    return Date.now() + (this.info?.clockOffsetMs ?? 0);
  }

  noteSource(source: Source, info: SourceInfo): void {
    this.source = source;
    this.info = info;
  }

  noteFeed(feed: ChangeFeed | undefined): void {
    const old = this.feed;
    // What it has gathered is read again by the next.
    if (old) this.noteTaken(old);
    this.readAt = old?.answeredAt ?? this.readAt;
    this.feed = feed;
  }

  noteTaken({ firstEventAt: time, firstAt }: Pick<ChangedIds, 'firstEventAt' | 'firstAt'>): void {
    if (time) this.owed ??= { time, at: this.localTimeOf(time, firstAt) };
  }

  noteStored(mark: ChangeMark | undefined, savedAt: Date | undefined): void {
    this.mark = mark;
    this.savedAt = savedAt;
    if (!mark || this.owed?.time.lessThanOrEqual(mark.time)) this.owed = undefined;
  }

  /** After the save of a window. */
  noteDelivered(): void {
    if (!this.owed) this.onDelivered();
  }

  /** Up to now there was no source, or another runner had the mark. That time is no lag of this one's. */
  noteReturn(): void {
    this.readAt = Date.now();
  }

  /** A cluster time tells only the second. The change was made by the end of that, and before it was received. */
  private localTimeOf({ t }: Timestamp, receivedAt: number | undefined): number {
    const now = Date.now();
    const received = receivedAt === undefined ? now : now - (performance.now() - receivedAt);
    return Math.min((t + 1) * 1000 - (this.info?.clockOffsetMs ?? 0), received);
  }
}
