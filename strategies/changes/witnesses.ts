import type { HWMStore } from '../../hwm-store/store.js';
import { StreamRecord } from '../../hwm-store/stream-record.js';
import type { HWM } from '../../src/hwm/hwm.js';
import { systemClock, type Clock } from '../../src/support/clock.js';

/**
 * A witness is a fact that holds for as long as a source or a target has not gone back in time, such as "the oplog has
 * this event". An older one still proves something, so they are saved in the background, and less often than the mark.
 */
export class Witnesses {
  /** By whatever key its user chooses. A change is saved after the next saving of the mark. */
  readonly values = new Map<string, string>();
  private saved = '{}';
  private unsaved: { readonly revision: number; readonly values: Record<string, string> } | undefined;
  private saving = Promise.resolve();
  /** Set for `intervalMs` after a save. */
  private cancelPause: (() => void) | undefined;

  constructor(
    private readonly record: StreamRecord,
    private readonly clock: Clock,
    private readonly intervalMs: number,
  ) {}

  /** Those of a mark, for whoever only checks them. */
  static async of(store: HWMStore, { name, revision }: HWM): Promise<Map<string, string>> {
    const witnesses = new Witnesses(new StreamRecord(store, name), systemClock, 0);
    await witnesses.load(Promise.resolve(revision));
    return witnesses.values;
  }

  /** Whether they outlive the process. */
  get areKept(): boolean {
    return this.record.isSupported;
  }

  /** Takes those of a mark at `revision`. Later ones are from before the store went back in time, or before a reset. */
  async load(revision: Promise<number | undefined>): Promise<void> {
    const [{ witnesses }, current = -1] = await Promise.all([this.record.read(), revision]);
    this.saved = JSON.stringify(witnesses?.values ?? {});
    if (!witnesses || !(witnesses.revision <= current)) return;
    for (const [key, value] of Object.entries(witnesses.values ?? {}))
      if (typeof value === 'string') this.values.set(key, value);
  }

  /** For a new first copy, of which the old witnesses say nothing. */
  async clear(): Promise<void> {
    this.values.clear();
    this.unsaved = undefined;
    await this.saving;
    if (this.saved !== '{}') await this.record.update(() => ({ witnesses: undefined }));
    this.saved = '{}';
  }

  onMarkSaved(revision: number): void {
    this.unsaved = { revision, values: Object.fromEntries(this.values) };
    if (!this.cancelPause) this.save();
  }

  async close(): Promise<void> {
    this.save();
    this.cancelPause?.();
    await this.saving;
  }

  private save(): void {
    const { unsaved: witnesses } = this;
    this.cancelPause?.();
    this.cancelPause = this.unsaved = undefined;
    const text = JSON.stringify(witnesses?.values);
    if (!witnesses || text === this.saved) return;
    this.cancelPause = this.clock.after(this.intervalMs, () => this.save(), true);
    this.saving = this.saving
      .then(() => this.record.update(() => ({ witnesses })))
      .then(() => void (this.saved = text))
      // The store's faults show at the next mark, after which this is tried again.
      .catch(() => {});
  }
}
