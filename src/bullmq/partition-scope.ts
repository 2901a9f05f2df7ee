import { obstacleAmong } from '../block/activity.js';
import type { Delivery, UnmarkedRun } from '../block/delivery.js';
import type { Activity, Claim, Scope } from '../block/scope.js';
import { StrategyError } from '../support/errors.js';
import type { Run } from './messages.js';

/** The block around a worker's handler. A partition succeeds on the terms on which a mark is saved. */
export class PartitionScope implements Scope, Pick<Claim, 'delivery' | 'frameMade' | 'readStarted' | 'readFinished'> {
  readonly parent = undefined;
  readonly takesMarks = false;
  readonly isPartition = true;
  readonly savesMark: boolean;
  readonly delivery: Delivery;
  readonly folders = new Set<string>();
  private readonly activities: Activity[] = [];
  private isRead = false;

  constructor({ runId, part, mark }: Run, index: number, unmarked: UnmarkedRun | undefined) {
    let parts = 0;
    this.savesMark = mark !== undefined;
    this.delivery = {
      runId,
      markKey: mark?.key,
      unmarked: unmarked && {
        ...unmarked,
        enlist: (folder, settle) => {
          this.folders.add(folder);
          return unmarked.enlist(folder, settle);
        },
      },
      isRemote: true,
      history: async () =>
        mark?.history.map((revision) => ({ ...revision, modifiedAt: new Date(revision.modifiedAt) })) ?? [],
      // The same names on each attempt, so that a retry replaces its files.
      nextPart: () => `${part}-${index}-${parts++}`,
      join: (folder) => Boolean(this.folders.add(folder)),
    };
  }

  enter(): undefined {}

  watch(activity: Activity): void {
    this.activities.push(activity);
  }

  soleDelivery(): Delivery {
    return this.delivery;
  }

  frameMade(): void {}

  readStarted(): void {}

  readFinished(): void {
    this.isRead = true;
  }

  check(): void {
    const obstacle = obstacleAmong(this.activities, this.isRead);
    if (obstacle) throw new StrategyError(`the handler returned, but ${obstacle}`);
  }
}
