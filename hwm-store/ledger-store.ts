import { isDeepStrictEqual } from 'node:util';
import type { HWM, HWMInput } from '../src/hwm/hwm.js';
import { isMarkName } from '../src/hwm/options.js';
import { ConfigError, HWMConflictError, HWMError } from '../src/support/errors.js';
import { printable, quote, show } from '../src/support/text.js';
import { afterReset, checkLedger, currentMark, Damage, marksOf, NewerFormat, withMark, type Ledger } from './ledger.js';
import type { HWMLease, HWMRecord, HWMStore } from './store.js';
import { leaseFrom, recordFrom, type Slot } from './slots.js';

/** Gives the next ledger, or undefined to leave things as they are. */
export type Change = (current: Ledger | undefined) => Ledger | undefined;

/** Makes an `HWMError` of `Damage`, with its location and remedy. Other errors pass through. */
export function withLocation(cause: unknown, place: string): unknown {
  if (!(cause instanceof Damage)) return cause;
  const isNewer = cause instanceof NewerFormat;
  const remedy = isNewer
    ? 'Upgrade tidemark.'
    : 'Restore it from a backup, or delete it to read the source again from the beginning.';
  const message = `The mark in ${printable(place)} cannot be loaded: ${cause.message}. ${remedy}`;
  return new HWMError(message, { reason: isNewer ? 'markTooNew' : 'markDamaged', facts: { place }, cause });
}

/** The ledger that a database holds at `place`. `isOwn` tells whether a mark of that name belongs there. */
export function ledgerAt(place: string, raw: unknown, isOwn: (name: string) => boolean): Ledger {
  try {
    const ledger = checkLedger(raw);
    if (isOwn(ledger.name)) return ledger;
    throw new Damage(`it holds the mark ${quote(ledger.name)}`);
  } catch (error) {
    throw withLocation(error, place);
  }
}

/** A lost swap is tried again, since a reset must win against any run. `set` then finds its conflict. */
const SWAP_ATTEMPTS = 10;

/** Repeats a compare-and-swap of a mark until `trySwap` says that it is done. */
export async function swapWithRetries(name: string, trySwap: () => Promise<boolean>): Promise<void> {
  for (let attempt = 0; attempt < SWAP_ATTEMPTS; attempt++) if (await trySwap()) return;
  const message = `The mark ${quote(name)} keeps changing. Stop the other jobs that use it, and try again.`;
  throw new HWMConflictError(message, { facts: { mark: name } });
}

function checkName(name: unknown): asserts name is string {
  if (!isMarkName.test(name)) throw new ConfigError(`A mark's name must be ${isMarkName.expected}, not ${show(name)}.`);
}

/** The rules that all built-in stores share. Each of them only keeps ledgers, leases and records. */
export abstract class LedgerStore implements HWMStore {
  /** @internal */
  protected abstract load(name: string): Promise<Ledger | undefined>;

  /** @internal */
  protected abstract loadAll(): Promise<Ledger[]>;

  /** @internal Loads, changes and saves a ledger, with no other change in between. */
  protected abstract update(name: string, change: Change): Promise<void>;

  /** @internal Gives whatever is stored, even if it is damaged, and undefined for nothing. */
  protected abstract loadSlot(slot: Slot, name: string): Promise<unknown>;

  /** @internal As `setLease`. The token that is expected is the `tokenOf` what is stored. */
  protected abstract swapSlot(slot: Slot, name: string, value?: object, expectedToken?: string): Promise<boolean>;

  async get(name: string): Promise<HWM | undefined> {
    checkName(name);
    return currentMark(await this.load(name));
  }

  async set(hwm: HWMInput, expectedRevision: number | undefined): Promise<HWM> {
    checkName(hwm?.name);
    let saved: Ledger | undefined;
    await this.update(hwm.name, (ledger) => {
      const found = ledger?.state === 'active' ? ledger.lastRevision : 0;
      if (found !== (expectedRevision ?? 0)) throw conflict(hwm.name, expectedRevision ?? 0, found);
      try {
        return (saved = withMark(ledger, hwm));
      } catch (cause) {
        throw cause instanceof Damage
          ? new HWMError(`The mark ${quote(hwm.name)} cannot be saved: ${cause.message}. Correct it.`, { cause })
          : cause;
      }
    });
    return currentMark(saved)!;
  }

  async history(name: string): Promise<HWM[]> {
    checkName(name);
    const ledger = await this.load(name);
    return ledger ? marksOf(ledger) : [];
  }

  async list(): Promise<HWM[]> {
    const marks = (await this.loadAll()).flatMap((ledger) => currentMark(ledger) ?? []);
    return marks.sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  async reset(name: string): Promise<void> {
    checkName(name);
    await this.update(name, (ledger) => (ledger?.state === 'active' ? afterReset(ledger) : undefined));
  }

  async getLease(name: string): Promise<HWMLease | undefined> {
    checkName(name);
    const stored = await this.loadSlot('lease', name);
    return stored === undefined ? undefined : leaseFrom(stored);
  }

  async setLease(name: string, lease: HWMLease | undefined, expectedToken: string | undefined): Promise<boolean> {
    const whole = lease === undefined ? undefined : leaseFrom(lease);
    if (whole && !isDeepStrictEqual(whole, { ...lease }))
      throw new ConfigError(`A lease must have a token, a runner, renewedAt and leaseMs, not ${show(lease)}.`);
    return this.#swap('lease', name, whole, expectedToken);
  }

  async getRecord(name: string): Promise<HWMRecord | undefined> {
    checkName(name);
    const stored = await this.loadSlot('record', name);
    return stored === undefined ? undefined : recordFrom(stored);
  }

  async setRecord(name: string, record: HWMRecord | undefined, expectedToken: string | undefined): Promise<boolean> {
    const whole = record === undefined ? undefined : recordFrom(record);
    if (whole && !isDeepStrictEqual(whole, { ...record }))
      throw new ConfigError(`A record must have a token and a text, not ${show(record)}.`);
    return this.#swap('record', name, whole, expectedToken);
  }

  #swap(slot: Slot, name: string, value: object | undefined, expectedToken: string | undefined): Promise<boolean> {
    checkName(name);
    if (expectedToken !== undefined && typeof expectedToken !== 'string')
      throw new ConfigError(
        `The expected token of a ${slot} must be a string or undefined, not ${show(expectedToken)}.`,
      );
    return this.swapSlot(slot, name, value, expectedToken);
  }
}

function conflict(name: string, expected: number, found: number): HWMConflictError {
  const revision = (number: number): string => (number === 0 ? 'no mark' : `revision ${show(number)}`);
  return new HWMConflictError(
    `The mark ${quote(name)} was changed meanwhile: the store has ${revision(found)}, where ${revision(expected)} was expected. ` +
      'It has been left as it is. Run one job at a time for each mark name.',
    { facts: { mark: name, expected, found } },
  );
}
