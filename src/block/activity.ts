import { printable } from '../support/text.js';
import { scopesAround, type Activity, type Scope } from './scope.js';

/** Why a block's rows cannot count as delivered, if they cannot. */
export function obstacleAmong(activities: readonly Activity[], isRead: boolean): string | undefined {
  const open = activities.find(({ state }) => state !== 'done');
  if (open?.state === 'failed')
    return `${printable(open.description)} failed in its block. The next run delivers the same rows again.`;
  if (open) return `${printable(open.description)} was still running when its block ended. Await it inside the block.`;
  return isRead
    ? undefined
    : 'its frame was not read to the end. Write the frame, or loop over all of it, inside the block.';
}

export function beginActivity(description: string, origin?: Scope): Activity {
  const activity: Activity = { description, state: 'running' };
  for (const scope of scopesAround(origin)) scope.watch(activity);
  return activity;
}

export async function asActivity<Result>(
  description: string,
  origin: Scope | undefined,
  work: () => Promise<Result>,
): Promise<Result> {
  const activity = beginActivity(description, origin);
  try {
    const result = await work();
    activity.state = 'done';
    return result;
  } catch (error) {
    activity.state = 'failed';
    throw error;
  }
}

/** A stream as an activity. A consumer that leaves early has not made it fail. */
export async function* streamAsActivity<Item>(
  description: string,
  origin: Scope | undefined,
  stream: AsyncIterable<Item>,
): AsyncGenerator<Item> {
  const activity = beginActivity(description, origin);
  try {
    yield* stream;
  } catch (error) {
    activity.state = 'failed';
    throw error;
  } finally {
    if (activity.state === 'running') activity.state = 'done';
  }
}
