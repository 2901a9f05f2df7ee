import { hash } from 'node:crypto';
import { mkdir, readdir } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import envPaths from 'env-paths';
import { HWMError, TidemarkError } from '../src/support/errors.js';
import { absolutePath, decodeText, hasCode, readSmallFile, syncFolder } from '../src/support/files.js';
import { MIB } from '../src/support/limits.js';
import { is, Optional, parseOptions } from '../src/support/options.js';
import { classified } from '../src/support/transient.js';
import { messageOf, printable, quote } from '../src/support/text.js';
import { LedgerStore, withLocation, type Change } from './ledger-store.js';
import { printLedger } from './ledger-text.js';
import { checkLedger, Damage, type Ledger } from './ledger.js';
import { readStateFile } from './state-file.js';
import { tokenOf, type Slot } from './slots.js';
import { swapFile } from './swap-file.js';

export class FileHWMStoreOptions {
  /** The folder. It defaults to `TIDEMARK_HWM_STORE`, then to the user's data folder. */
  @Optional(is.text)
  path?: string;
}

const STATE_FILE = /^[a-z0-9_-]+-[0-9a-f]{16}\.yml$/;
/** A lock is held for milliseconds, and renewed if that takes longer. One this old belongs to a killed process. */
const STALE_LOCK_MS = 5000;
const MAX_SLOT_BYTES = 16 * MIB;

/** The hash keeps names apart that a file system would fold together, and the rest is for people. */
function fileNameOf(name: string): string {
  const readable = name
    .toLowerCase()
    .replace(/[^a-z0-9_-]+/g, '_')
    .slice(0, 60);
  return `${readable}-${hash('sha256', name).slice(0, 16)}.yml`;
}

/** Keeps each mark in a YAML file. Writes are atomic, synced and locked. */
export class FileHWMStore extends LedgerStore {
  /** The folder, as an absolute path. */
  readonly path: string;

  constructor(options?: FileHWMStoreOptions) {
    super();
    const { path } = parseOptions(FileHWMStoreOptions, options, 'FileHWMStore');
    this.path = absolutePath(
      path ?? (process.env.TIDEMARK_HWM_STORE || join(envPaths('tidemark', { suffix: '' }).data, 'hwm')),
    );
  }

  /** @internal */
  protected load(name: string): Promise<Ledger | undefined> {
    return this.#guarded(() => readLedger(join(this.path, fileNameOf(name))));
  }

  /** @internal */
  protected loadAll(): Promise<Ledger[]> {
    return this.#guarded(async () => {
      const names = await readdir(this.path).catch((error) => (hasCode(error, 'ENOENT') ? [] : Promise.reject(error)));
      const ledgers: (Ledger | undefined)[] = [];
      for (const name of names) if (STATE_FILE.test(name)) ledgers.push(await readLedger(join(this.path, name)));
      return ledgers.filter((ledger) => ledger !== undefined);
    });
  }

  /** @internal */
  protected update(name: string, change: Change): Promise<void> {
    const file = join(this.path, fileNameOf(name));
    return this.#guarded(async () => {
      const [{ lock }, yaml] = await Promise.all([import('proper-lockfile'), import('yaml')]);
      await mkdir(this.path, { recursive: true });
      let lostLock: Error | undefined;
      const unlock = await lock(file, {
        realpath: false,
        stale: STALE_LOCK_MS,
        retries: { retries: 120, minTimeout: 10, maxTimeout: 250, randomize: true },
        onCompromised: (error) => (lostLock = error),
      });
      try {
        const isChanged = await swapFile(file, async () => {
          const next = change(await readLedger(file));
          if (lostLock) throw lostLock;
          return next && printLedger(next, yaml);
        });
        if (isChanged) await syncFolder(this.path);
      } finally {
        if (!lostLock) await unlock();
      }
    });
  }

  /** @internal */
  protected loadSlot(slot: Slot, name: string): Promise<unknown> {
    return this.#guarded(() => readSlot(this.#slotFile(slot, name)));
  }

  /** @internal It takes no lock, which a killed runner would leave in the way. */
  protected swapSlot(slot: Slot, name: string, value?: object, expectedToken?: string): Promise<boolean> {
    const file = this.#slotFile(slot, name);
    return this.#guarded(async () => {
      await mkdir(dirname(file), { recursive: true });
      const isSwapped = await swapFile(file, async () =>
        tokenOf(await readSlot(file)) === expectedToken ? `${JSON.stringify(value ?? null)}\n` : undefined,
      );
      // A lease that a power cut takes back has ended anyway.
      if (isSwapped && slot === 'record') await syncFolder(dirname(file));
      return isSwapped;
    });
  }

  /** They have a folder of their own, so that a renewal does not list the drafts of every mark. */
  #slotFile(slot: Slot, name: string): string {
    return join(this.path, `${fileNameOf(name)}.lease`, `${slot}.json`);
  }

  async #guarded<Result>(work: () => Promise<Result>): Promise<Result> {
    try {
      return await work();
    } catch (cause) {
      if (cause instanceof TidemarkError) throw cause;
      if (hasCode(cause, 'EACCES', 'EROFS', 'ENOTDIR', 'EISDIR', 'EEXIST')) classified(cause, 'permanent');
      const message = `The marks in ${printable(this.path)} cannot be used: ${messageOf(cause)}. Check that it is a folder that this user may write to and that the disk has room, or give another path.`;
      throw new HWMError(message, { reason: 'storeUnusable', facts: { place: this.path }, cause });
    }
  }
}

async function readLedger(file: string): Promise<Ledger | undefined> {
  try {
    const ledger = checkLedger(await readStateFile(file));
    if (fileNameOf(ledger.name) === basename(file)) return ledger;
    throw new Damage(`it holds the mark ${quote(ledger.name)}, which belongs in ${fileNameOf(ledger.name)}`);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw withLocation(error, file);
  }
}

async function readSlot(file: string): Promise<unknown> {
  try {
    const bytes = await readSmallFile(file, MAX_SLOT_BYTES);
    return JSON.parse((bytes && decodeText(bytes)) ?? '') ?? undefined;
  } catch (error) {
    if (error instanceof SyntaxError) return {};
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}
