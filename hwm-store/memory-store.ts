import { LedgerStore, type Change } from './ledger-store.js';
import type { Ledger } from './ledger.js';
import { tokenOf, type Slot } from './slots.js';

/** Keeps marks for as long as the process lives. For tests, and for loops inside one process. */
export class MemoryHWMStore extends LedgerStore {
  readonly #ledgers = new Map<string, Ledger>();
  readonly #slots = { lease: new Map<string, object | undefined>(), record: new Map<string, object | undefined>() };

  /** @internal */
  protected async loadSlot(slot: Slot, name: string): Promise<unknown> {
    return this.#slots[slot].get(name);
  }

  /** @internal */
  protected async swapSlot(slot: Slot, name: string, value?: object, expectedToken?: string): Promise<boolean> {
    if (tokenOf(this.#slots[slot].get(name)) !== expectedToken) return false;
    this.#slots[slot].set(name, value);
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
