import type { IdKey } from '../bson/ids.js';
import type { Source } from '../mongodb/source.js';
import { ChangeFeed } from './feed.js';
import type { Position } from './position.js';
import { inspectSource } from './source-info.js';

const POLL_MS = 50;
const IDS_AT_ONCE = 100_000;

/** The ids that have changed between a position and now, some at a time. */
export async function* changesSince(source: Source, from: Position): AsyncGenerator<IdKey[]> {
  const { now: goal, isRouter } = await inspectSource(source);
  const feed = new ChangeFeed(source, from, { maxChanges: IDS_AT_ONCE, goal, isRouter, pauseMs: POLL_MS });
  try {
    for (let reachesGoal = false; !reachesGoal;) {
      await feed.until(() => (feed.isFull || feed.reachesGoal ? 0 : Infinity), source.settings.signal);
      const changes = feed.take();
      reachesGoal = changes.reachesGoal;
      if (changes.ids.size > 0) yield [...changes.ids];
    }
  } finally {
    await feed.close();
  }
}
