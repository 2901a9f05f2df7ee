import type { VerifyExample, VerifyProgress, VerifyResult } from './result.js';
import { idToShow, Suspects, type Suspect } from './suspects.js';

const MAX_EXAMPLES = 20;

/** Where one call of `verify` stands: the rows that await a verdict, and the verdicts so far. */
export class VerifyState {
  readonly suspects: Suspects;
  /** The rows that are wrong for certain. */
  readonly wrong: Suspects;
  phase: VerifyProgress['phase'] = 'compare';
  rows = 0;
  estimatedTotal: number | undefined;
  pending = 0;
  private repaired = 0;
  private readonly repairedExamples: Suspect[] = [];

  constructor(
    readonly target: string,
    readonly signal: AbortSignal | undefined,
    private readonly onProgress: ((progress: VerifyProgress) => unknown) | undefined,
  ) {
    this.suspects = new Suspects(target);
    this.wrong = new Suspects(target);
  }

  /** Goes through the suspects, or during a repair the wrong rows, and keeps what `keep` gives of each group. */
  async revise(keep: (group: Suspect[]) => Promise<readonly Suspect[]>, pieces?: number): Promise<void> {
    const list = this.phase === 'repair' ? this.wrong : this.suspects;
    let open = list.size;
    await list.revise(async (group) => {
      await this.report(open);
      const kept = await keep(group);
      open -= group.length - (list === this.wrong ? 0 : kept.length);
      return kept;
    }, pieces);
  }

  /** Gives every suspect that is left the same verdict. */
  async conclude(verdict: 'wrong' | 'pending'): Promise<void> {
    if (verdict === 'wrong') return this.wrong.take(this.suspects);
    this.pending += this.suspects.size;
    await this.suspects.clear();
  }

  noteRepaired(rows: readonly Suspect[]): void {
    this.repaired += rows.length;
    this.repairedExamples.push(...rows.slice(0, MAX_EXAMPLES - this.repairedExamples.length));
  }

  async report(suspects: number = this.suspects.size): Promise<void> {
    const { phase, rows, estimatedTotal } = this;
    await this.onProgress?.({ phase, rows, estimatedTotal, suspects });
    this.signal?.throwIfAborted();
  }

  async result(): Promise<VerifyResult> {
    const counts = { missing: 0, different: 0, extra: 0 };
    const shown: Suspect[] = [];
    for await (const group of this.wrong.groups()) {
      for (const { kind } of group) counts[kind]++;
      shown.push(...group.slice(0, MAX_EXAMPLES - shown.length));
    }
    const examples = [...shown, ...this.repairedExamples]
      .slice(0, MAX_EXAMPLES)
      .map((row): VerifyExample => ({ id: idToShow(row), kind: row.kind, paths: row.paths }));
    return { rows: this.rows, ...counts, pending: this.pending, repaired: this.repaired, examples };
  }

  async close(): Promise<void> {
    await Promise.all([this.suspects.clear(), this.wrong.clear()]);
  }
}
