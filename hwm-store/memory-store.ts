import { LedgerStore, type Change } from './ledger-store.js';
import type { Ledger } from './ledger.js';

/** Keeps marks for as long as the process lives. For tests, and for loops inside one process. */
export class MemoryHWMStore extends LedgerStore {
  readonly #ledgers = new Map<string, Ledger>();

  /** @internal */
  protected async load(name: string): Promise<Ledger | undefined> {
    return this.#ledgers.get(name);
  }

  /** @internal */
  protected async loadAll(): Promise<Ledger[]> {
    return [...this.#ledgers.values()];
  }

  /** @internal */
  protected async update(name: string, change: Change): Promise<void> {
    const next = change(this.#ledgers.get(name));
    if (next) this.#ledgers.set(name, next);
  }
}
