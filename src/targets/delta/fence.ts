import { hash, randomInt } from 'node:crypto';
import { HWMConflictError } from '../../support/errors.js';
import { getOrAdd } from '../../support/objects.js';
import { printable } from '../../support/text.js';
import { classified } from '../../support/transient.js';
import type { Delivery } from '../destination.js';
import type { Action, Commit } from './log/actions.js';
import type { Snapshot } from './log/snapshot.js';

/** A `txn` version grows by a random step, by which a run tells its own commits from a rival's. */
const MAX_STEP = 2 ** 20;

const ownVersions = new WeakMap<Delivery, Set<number>>();

/**
 * Keeps a run from committing on top of another run of its mark, whose rows may have been read later than its own.
 * Each commit under a mark has a `txn` action in the mark's name.
 */
export class Fence {
  private readonly appId: string;
  private readonly own: Set<number>;

  constructor(
    delivery: Delivery,
    private readonly target: string,
  ) {
    this.appId = `tidemark-${hash('sha256', delivery.markKey!).slice(0, 16)}`;
    this.own = getOrAdd(ownVersions, delivery, () => new Set());
  }

  actionAfter(base: Snapshot | undefined): Action {
    const version = (base?.txns.get(this.appId)?.version ?? 0) + randomInt(1, MAX_STEP);
    this.own.add(version);
    return { txn: { appId: this.appId, version, lastUpdated: Date.now() } };
  }

  /** Throws if a rival has made one of these commits. */
  check(commits: readonly Commit[]): void {
    const { appId, own, target } = this;
    if (!commits.some(({ actions }) => actions.some(({ txn }) => txn?.appId === appId && !own.has(txn.version))))
      return;
    const message = `${printable(target)}: another run of the same mark has written to the table meanwhile, so this one has written nothing. Run one job at a time for each mark name.`;
    // The rival may be the one that has lost the mark.
    throw classified(new HWMConflictError(message, { reason: 'concurrentRun', facts: { target } }), 'transient');
  }
}
