import { HeadStart } from '../src/changes/head-start.js';
import { canShare, SharedReading, sharingKey } from '../src/changes/shared-reading.js';
import type { Subscriber } from '../src/changes/subscriber.js';
import type { Connection } from '../src/mongodb/connection.js';
import { abortable } from '../src/support/abort.js';
import { getOrAdd } from '../src/support/objects.js';
import type { ChangeStreamStrategy } from '../strategies/change-stream.js';
import { changeMarkOf } from '../strategies/changes/stored-position.js';
import type { Stream } from './stream.js';

/** Lets the change streams of a run, which go one at a time, share one reading of the oplog. */
export class HeadStarts {
  readonly #starts = new Map<Stream, HeadStart>();
  readonly #reading = new SharedReading();
  readonly #closing = new AbortController();
  #groups: Promise<HeadStart[][]> | undefined;
  readonly #gatherings = new Map<HeadStart[], Promise<void>>();

  constructor(private readonly streams: readonly Stream[]) {}

  /** The first feed of a group waits for the reading. Its faults are left for each stream to meet and report. */
  async handTo(stream: Stream, feed: Subscriber, signal: AbortSignal): Promise<void> {
    const groups = await abortable((this.#groups ??= this.#group()), signal);
    const start = this.#starts.get(stream);
    this.#starts.delete(stream);
    const group = start && groups.find((each) => each.length > 1 && each.includes(start));
    if (!group) return;
    const gather = (): Promise<void> => HeadStart.gather(group, this.#closing.signal).catch(() => {});
    await abortable(getOrAdd(this.#gatherings, group, gather), signal);
    start.handTo(feed);
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await Promise.all([this.#groups, ...this.#gatherings.values()]);
  }

  async #group(): Promise<HeadStart[][]> {
    const groups = new Map<Connection, Map<string, HeadStart[]>>();
    const followers = this.streams.filter(({ kind }) => kind === 'changes');
    for (const stream of followers.length > 1 ? followers : []) {
      if (this.#closing.signal.aborted) break;
      const start = await this.#startOf(stream).catch(() => {});
      if (!start) continue;
      this.#starts.set(stream, start);
      const known = getOrAdd(groups, start.source.connection, () => new Map<string, HeadStart[]>());
      getOrAdd(known, sharingKey(start.source), () => []).push(start);
    }
    return [...groups.values()].flatMap((known) => [...known.values()]);
  }

  async #startOf(stream: Stream): Promise<HeadStart | undefined> {
    const hwm = await stream.store.get(stream.mark!);
    if (hwm?.kind !== 'changes') return undefined;
    const { time, token, identity } = changeMarkOf(hwm);
    const source = stream.open({ signal: this.#closing.signal }).reading.newSource();
    if (identity === undefined || !canShare(source)) return undefined;
    return new HeadStart(source, { time, token }, (stream.strategy as ChangeStreamStrategy).maxChanges, this.#reading);
  }
}
