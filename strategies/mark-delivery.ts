import type { HWMStore } from '../hwm-store/store.js';
import { newRunId, type Delivery, type MarkRequest, type Participant, type Revision } from '../src/hwm/scope.js';

/** One window of one mark, for the outputs that must stand or fall with its saving. */
export class MarkDelivery implements Delivery {
  readonly runId = newRunId();
  readonly markKey: string;
  private readonly participants = new Map<string, Participant>();
  private parts = 0;

  constructor(
    private readonly store: HWMStore,
    private readonly request: MarkRequest,
  ) {
    this.markKey = JSON.stringify([
      request.options.name,
      request.source.connection.database,
      request.source.collection,
    ]);
  }

  history(): Promise<readonly Revision[]> {
    return this.store.history(this.request.options.name);
  }

  nextPart(): string {
    return `${this.runId}-${this.parts++}`;
  }

  join(key: string, participant: Participant): boolean {
    if (this.participants.has(key)) return false;
    this.participants.set(key, participant);
    return true;
  }

  async around(save: (runId: string) => Promise<void>): Promise<void> {
    for (const { beforeSave } of this.participants.values()) await beforeSave();
    await save(this.runId);
    for (const { afterSave } of this.participants.values()) await afterSave();
  }
}
