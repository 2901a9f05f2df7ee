import type { TargetNote } from '../changes/state.js';
import type { TargetLoss } from '../changes/target-loss.js';
import type { ChangeWindow, WindowPart } from '../changes/window.js';
import { StrategyError } from '../support/errors.js';
import { isFirstTime } from '../support/once.js';
import { quote } from '../support/text.js';
import { isChangeReport, packPart } from './change-pieces.js';
import type { Coordination, WorkOrder } from './coordination.js';
import { malformed, unpackWarnings, type ChangeReport, type Report } from './messages.js';

/** Hands the parts of a change mark's window to the workers, and enters what they report in the window. */
export class ChangeRounds {
  readonly parts: readonly WindowPart[];
  private readonly written: readonly TargetNote[];
  private readonly ownTargets = new Set<string>();
  private readonly deletes = new Set<ChangeReport['deletes']>();
  private readonly losses: TargetLoss[] = [];
  private known: readonly TargetNote[];

  constructor(
    private readonly window: ChangeWindow,
    private readonly job: string,
  ) {
    this.parts = window.split();
    this.written = [...window.facts.targets.notes];
    this.known = window.facts.targets.known;
  }

  async deliver(coordination: Coordination): Promise<void> {
    try {
      await this.runRounds(coordination);
    } finally {
      // A folder that has been written to no longer shows its loss to the next attempt.
      for (const loss of this.losses) await this.window.facts.targets.raise(loss);
    }
  }

  private async runRounds(coordination: Coordination): Promise<void> {
    const { window, parts } = this;
    const { targets, ids } = window.facts;
    const all = [...parts.keys()];
    const round = (orders: WorkOrder[]): Promise<WorkOrder[]> =>
      coordination.round(orders, (report) => this.take(report));
    if (targets.beginsCopy) {
      // The first part runs alone. Otherwise the others would see its rows, and warn that the target was not empty.
      await round([this.orderFor([0])]);
      this.known = targets.merged();
      await round(all.slice(1).map((index) => this.orderFor([index])));
    } else {
      const isFirstRound = ids.size > 0 && parts.length > 1;
      const failed = await round(all.map((index) => this.orderFor([index], isFirstRound)));
      // A row may need a unique value that another group's delete frees. In one frame, all deletes that are left go first.
      if (failed.length > 0) await round([this.orderFor(failed.flatMap(({ partitions }) => partitions))]);
    }
    if (this.deletes.has('owed')) window.hasDeletesOnWorkers = true;
    else if (this.deletes.has('taken')) window.areDeletesTaken = true;
  }

  private orderFor(partitions: number[], isFirstRound: boolean = false): WorkOrder {
    const { known, written } = this;
    const parts = partitions.map((index) => packPart(this.parts[index]));
    const ids = parts.flatMap((part) => part.ids);
    const ranges = parts.flatMap((part) => part.ranges);
    const { targets, ids: allIds } = this.window.facts;
    const { beginsCopy, readerHash } = targets;
    const takesSample = partitions.includes(this.parts.length - 1);
    const witnesses = { values: targets.witnessesForWorker(allIds, takesSample), readerHash, takesSample };
    const changes = { ids, ranges, known, written, beginsCopy, isFirstRound, witnesses };
    return { partitions, mayFail: isFirstRound, work: { changes } };
  }

  private take({ changes: report }: Report): void {
    if (!isChangeReport(report)) throw malformed();
    const { targets, source } = this.window.facts;
    for (const { key } of report.targets) {
      if (!this.ownTargets.has(key) && targets.notes.some((note) => note.key === key)) {
        throw new StrategyError(
          `One window is written to a target of the job ${quote(this.job)} twice, and each write would delete the rows that only the other has. Write it once, with one filter.`,
        );
      }
      this.ownTargets.add(key);
    }
    targets.add(report.targets);
    targets.changeWitnesses(report.witnesses?.changed ?? {});
    this.losses.push(...(report.witnesses?.losses ?? []));
    this.deletes.add(report.deletes);
    for (const { text, message, reason, facts } of unpackWarnings(report))
      if (isFirstTime(this, text)) source.connection.logger.warn(message, reason, facts);
  }
}
