import { StrategyError } from '../support/errors.js';
import { printable, quote } from '../support/text.js';
import type { MarkDelivery } from './delivery.js';
import type { Assignment, Claim, MarkRequest } from './scope.js';

/** One window of a mark: what a block is to read, and how to note that it has. */
export interface MarkWindow {
  readonly request: MarkRequest;
  readonly assignment: Assignment;
  save(runId: string): Promise<void>;
}

/** A claim that knows how far its window has been read. */
export class MarkClaim<OwnWindow extends MarkWindow> implements Claim {
  readonly assignment: Promise<Assignment>;
  progress: 'planned' | 'given' | 'started' | 'finished' = 'planned';

  constructor(
    private readonly block: { readonly hasEnded: boolean },
    readonly reader: object,
    readonly request: MarkRequest,
    readonly window: Promise<OwnWindow>,
    readonly delivery: MarkDelivery | undefined,
  ) {
    this.assignment = window.then(({ assignment }) => assignment);
  }

  frameMade(): void {
    if (this.progress === 'planned') this.progress = 'given';
  }

  readStarted(): void {
    if (this.progress !== 'given') return;
    if (this.block.hasEnded) throw usedAfterBlock(this.request);
    this.progress = 'started';
  }

  readFinished(): void {
    this.progress = 'finished';
  }
}

export function usedAfterBlock({ source, name }: MarkRequest): StrategyError {
  return new StrategyError(
    `${printable(source.collection)} was first read after the block of its mark ${quote(name)} had ended. ` +
      'Read it inside the block and await that: strategy.run(async () => { await writer.run(await reader.run()); }).',
  );
}
