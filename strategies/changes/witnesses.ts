import type { HWMStore } from '../../hwm-store/store.js';
import { StreamRecord, type RecordFields } from '../../hwm-store/stream-record.js';
import type { HWM } from '../../src/hwm/hwm.js';
import type { Clock } from '../../src/support/clock.js';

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
    return Witnesses.in(await new StreamRecord(store, name).read(), revision);
  }

  /** Those of a mark at `revision`. Later ones are from before the store went back in time, or before a reset. */
  static in({ witnesses }: RecordFields, revision: number = -1): Map<string, string> {
    const values = witnesses && witnesses.revision <= revision ? Object.entries(witnesses.values ?? {}) : [];
    return new Map(values.filter(([, value]) => typeof value === 'string'));
  }

  /** Whether they outlive the process. */
  get areKept(): boolean {
    return this.record.isSupported;
  }

  async load(revision: Promise<number | undefined>): Promise<void> {
    const [record, current] = await Promise.all([this.record.read(), revision]);
    this.saved = JSON.stringify(record.witnesses?.values ?? {});
    for (const [key, value] of Witnesses.in(record, current)) this.values.set(key, value);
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

  /** Changes the saved ones, for a witness that holds whether or not the mark is saved. `change` says whether it did. */
  async amend(change: (values: Map<string, string>) => boolean): Promise<void> {
    if (!change(new Map(Object.entries(JSON.parse(this.saved))))) return;
    await this.record.update(({ witnesses }) => {
      const values = new Map(Object.entries(witnesses?.values ?? {}));
      if (!change(values)) return {};
      return { witnesses: { revision: witnesses?.revision ?? 0, values: Object.fromEntries(values) } };
    });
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
