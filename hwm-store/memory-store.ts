import { LedgerStore, type Change } from './ledger-store.js';
import type { Ledger } from './ledger.js';
import type { HWMLease } from './store.js';

/** Keeps marks for as long as the process lives. For tests, and for loops inside one process. */
export class MemoryHWMStore extends LedgerStore {
  readonly #ledgers = new Map<string, Ledger>();
  readonly #leases = new Map<string, HWMLease>();

  /** @internal */
  protected async loadLease(name: string): Promise<HWMLease | undefined> {
    return this.#leases.get(name);
  }

  /** @internal */
  protected async swapLease(name: string, lease?: HWMLease, expectedToken?: string): Promise<boolean> {
    if (this.#leases.get(name)?.token !== expectedToken) return false;
    if (lease) this.#leases.set(name, lease);
    else this.#leases.delete(name);
    return true;
  }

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
