import { hash } from 'node:crypto';
import { DURABLY, isPostgres, type PostgresConnection } from '../src/postgres/connection.js';
import { sqlStateOf } from '../src/postgres/driver-errors.js';
import { identifier, NAME_BYTES, parseTableName, qualified, type TableName } from '../src/postgres/names.js';
import { batcher } from '../src/support/batcher.js';
import { HWMError } from '../src/support/errors.js';
import { schemeOf } from '../src/support/files.js';
import { badOption, is, Mandatory, Optional, parseOptions } from '../src/support/options.js';
import { classified } from '../src/support/transient.js';
import { messageOf, printable, quote } from '../src/support/text.js';
import { LedgerStore, ledgerAt, swapWithRetries, type Change } from './ledger-store.js';
import type { Ledger } from './ledger.js';
import { tokenOf, type Slot } from './slots.js';

export class PostgresHWMStoreOptions {
  @Mandatory(isPostgres)
  connection!: PostgresConnection;

  /** `table` or `schema.table`. It is created when the first mark or lease is saved. */
  @Optional(is.text)
  table?: string | undefined = 'tidemark_hwm';
}

/** `json` keeps any text, where `jsonb` refuses a NUL. */
const COLUMNS = 'name text collate "C" primary key, mark json, lease json';
const MAX_KEY_BYTES = 1000;
const MAX_REMEMBERED = 2000;

const NO_TABLE = '42P01';
const NO_SCHEMA = '3F000';
/** What `IF NOT EXISTS` reports when another session has just made the same thing. */
const MADE_MEANWHILE = ['23505', '42P06', '42P07', '42710'];
/** A missing column, one of another type, no primary key, a further column that needs a value, or no table at all. */
const OTHER_LAYOUT = ['42703', '42804', '42883', '22P02', '42P10', '23502', '42809'];
/** The classes of bad data, a broken constraint, a lost race, and a missing or refused object. */
const ROLLED_BACK = /^(22|23|40(?!003)|42)/;

type Column = 'mark' | 'lease';

interface Cell {
  readonly name: string;
  readonly value: unknown;
  /** Tells this content from any other. */
  readonly digest: string;
}

/** Puts `text` in the place of the content that has `digest`. */
interface Replacement {
  readonly key: string;
  readonly text: string | null;
  readonly digest: string;
}

/** A name that no index can hold is stored under its hash. The mark itself has the name. */
function keyOf(name: string): string {
  const fits = !name.includes('\0') && Buffer.byteLength(name) <= MAX_KEY_BYTES;
  return fits ? name : `sha256:${hash('sha256', name)}`;
}

/** A record lies in the `lease` column of a row of its own, so that the table needs no further column. */
function rowOf(slot: Slot, name: string): string {
  return slot === 'lease' ? name : `tidemark-record:${name}`;
}

function digestOf(column: Column): string {
  return `encode(sha256(convert_to(${column}::text, 'UTF8')), 'hex')`;
}

/** Keeps each mark, and its lease, in a row of a PostgreSQL table. */
export class PostgresHWMStore extends LedgerStore {
  readonly table: string;
  readonly #connection: PostgresConnection;
  readonly #name: TableName;
  /** What this store saved last. A swap from it needs no read, and fails if the cell has changed since. */
  readonly #saved = { mark: new Map<string, string>(), lease: new Map<string, string>() };
  /** Hundreds of followers ask at the same moments, and each statement costs the server a commit. */
  readonly #batched = { mark: this.#batchersOf('mark'), lease: this.#batchersOf('lease') };

  constructor(options: PostgresHWMStoreOptions) {
    super();
    const { connection, table } = parseOptions(PostgresHWMStoreOptions, options, 'PostgresHWMStore', {
      secret: ['connection'],
      refused: { collection: 'Call it table.' },
    });
    this.#connection = connection;
    this.table = table!;
    if (schemeOf(this.table) !== undefined)
      throw badOption('PostgresHWMStore', 'table', 'table is a URL. Give a name, and name the server in connection.');
    this.#name = parseTableName(this.table, 'PostgresHWMStore');
    if (Object.values(this.#name).some((part = '') => Buffer.byteLength(part) > NAME_BYTES)) {
      const fault = `the table ${quote(this.table)} has a name of over ${NAME_BYTES} bytes, which PostgreSQL would cut. Shorten it.`;
      throw badOption('PostgresHWMStore', 'table', fault);
    }
  }

  /** @internal */
  protected async load(name: string): Promise<Ledger | undefined> {
    const cell = await this.#read('mark', name);
    return cell && this.#ledgerIn(cell);
  }

  /** @internal */
  protected async loadAll(): Promise<Ledger[]> {
    return (await this.#select('mark')).map((cell) => this.#ledgerIn(cell));
  }

  /** @internal */
  protected async update(name: string, change: Change): Promise<void> {
    const guess = this.#recall('mark', name);
    const guessed = guess && this.#tryOn(guess, change);
    if (guessed && (await this.#swap('mark', name, guess, guessed))) return;
    await swapWithRetries(name, async () => {
      const cell = await this.#read('mark', name);
      const next = change(cell && this.#ledgerIn(cell));
      return !next || this.#swap('mark', name, cell, next);
    });
  }

  /** @internal */
  protected async loadSlot(slot: Slot, name: string): Promise<unknown> {
    const cell = await this.#read('lease', rowOf(slot, name));
    return cell && (cell.value ?? {});
  }

  /** @internal */
  protected async swapSlot(slot: Slot, name: string, value?: object, expectedToken?: string): Promise<boolean> {
    const row = rowOf(slot, name);
    const guess = this.#recall('lease', row);
    if (guess && tokenOf(guess.value) === expectedToken && (await this.#swap('lease', row, guess, value))) return true;
    const cell = await this.#read('lease', row);
    if (tokenOf(cell?.value) !== expectedToken) return false;
    return (!cell && !value) || this.#swap('lease', row, cell, value);
  }

  /** Forgets the cell too, so that a swap which fails leaves no guess behind. */
  #recall(column: Column, name: string): Cell | undefined {
    const text = this.#saved[column].get(name);
    this.#saved[column].delete(name);
    return text === undefined
      ? undefined
      : { name: keyOf(name), value: JSON.parse(text), digest: hash('sha256', text) };
  }

  /** A refusal counts only if it comes from what the table holds now. */
  #tryOn(guess: Cell, change: Change): Ledger | undefined {
    try {
      return change(this.#ledgerIn(guess));
    } catch {
      return undefined;
    }
  }

  #ledgerIn({ name, value }: Cell): Ledger {
    const place = `the row ${quote(name)} of ${this.table} at ${this.#connection.place}`;
    return ledgerAt(place, value, (held) => keyOf(held) === name);
  }

  #batchersOf(column: Column) {
    return {
      read: batcher(async (keys: readonly string[]) => {
        const cells = new Map((await this.#select(column, keys)).map((cell) => [cell.name, cell]));
        return keys.map((key) => cells.get(key));
      }),
      replace: batcher((replacements: readonly Replacement[]) => this.#replaceTogether(column, replacements)),
    };
  }

  #read(column: Column, name: string): Promise<Cell | undefined> {
    return this.#batched[column].read(keyOf(name));
  }

  /** A missing table holds nothing, and stays missing. */
  async #select(column: Column, keys?: readonly string[]): Promise<Cell[]> {
    const action = `load a ${column} from ${printable(this.table)}`;
    const select = `select name, ${column} as value, ${digestOf(column)} as digest from ${qualified(this.#name)} where ${column} is not null`;
    const [text, values] = keys ? [`${select} and name = any($1)`, [keys]] : [select, []];
    return this.#connection
      .useBriefly(action, (client) =>
        client.query<Cell>(text, values).then(
          ({ rows }) => rows,
          (error) => (sqlStateOf(error) === NO_TABLE ? [] : Promise.reject(error)),
        ),
      )
      .catch((error) => this.#fail(error, action));
  }

  /**
   * Tells which it has made. The others are left to a statement of their own, as is a single one. It passes over locked
   * rows, so that it cannot deadlock, and one row cannot hold up the leases of all.
   */
  async #replaceTogether(column: Column, replacements: readonly Replacement[]): Promise<boolean[]> {
    if (replacements.length === 1) return [false];
    const table = qualified(this.#name);
    const statement = `with free as (
        select held.name, wanted.next, wanted.n from ${table} as held
        join unnest($1::text[], $2::text[], $3::text[]) with ordinality as wanted (key, next, digest, n) on held.name = wanted.key
        where ${digestOf(column)} = wanted.digest for update of held skip locked)
      update ${table} as stored set ${column} = free.next::json from free where stored.name = free.name
      returning free.n::int as n, ${DURABLY}`;
    const values = (['key', 'text', 'digest'] as const).map((field) => replacements.map((each) => each[field]));
    const rows = await this.#connection.useBriefly(`save a ${column} in ${printable(this.table)}`, (client) =>
      client.query<{ n: number }>(statement, values).then(
        ({ rows }) => rows,
        // Only these say for certain that nothing was saved.
        (error) => (ROLLED_BACK.test(sqlStateOf(error) ?? '') ? [] : Promise.reject(error)),
      ),
    );
    const made = new Set(rows.map(({ n }) => n));
    return replacements.map((_, index) => made.has(index + 1));
  }

  /** Replaces a cell if it is still as it was read. */
  async #swap(column: Column, name: string, current: Cell | undefined, next: object | undefined): Promise<boolean> {
    const action = `save a ${column} in ${printable(this.table)}`;
    const table = qualified(this.#name);
    const statement = current
      ? `update ${table} set ${column} = $2 where name = $1 and ${digestOf(column)} = $3`
      : `insert into ${table} as stored (name, ${column}) values ($1, $2) on conflict (name) do update set ${column} = excluded.${column} where stored.${column} is null`;
    const text = next ? JSON.stringify(next) : null;
    const values = [keyOf(name), text, ...(current ? [current.digest] : [])];
    const save = (): Promise<number> => this.#connection.change(action, statement, values);
    const isReplaced =
      current && (await this.#batched[column].replace({ key: keyOf(name), text, digest: current.digest }));
    const count = isReplaced
      ? 1
      : await save()
          .catch((error) => (sqlStateOf(error) === NO_TABLE ? this.#create().then(save) : Promise.reject(error)))
          .catch((error) => this.#fail(error, action));
    const saved = this.#saved[column];
    if (count === 1 && text !== null && saved.size < MAX_REMEMBERED) saved.set(name, text);
    return count === 1;
  }

  async #create(): Promise<void> {
    const action = `create the table ${printable(this.table)} for marks`;
    const { schema } = this.#name;
    const creating = this.#connection.useBriefly(action, async (client) => {
      const make = (what: string): Promise<unknown> =>
        client.query(`create ${what}`).catch((error) => {
          if (!MADE_MEANWHILE.includes(sqlStateOf(error)!)) throw error;
        });
      const table = `table if not exists ${qualified(this.#name)} (${COLUMNS})`;
      // Asking for a schema needs a privilege even where it exists.
      await make(table).catch(async (error) => {
        if (sqlStateOf(error) !== NO_SCHEMA || schema === undefined) throw error;
        await make(`schema if not exists ${identifier(schema)}`);
        await make(table);
      });
    });
    await creating.catch((error) => this.#fail(error, action));
  }

  #fail(cause: unknown, action: string): never {
    if (!OTHER_LAYOUT.includes(sqlStateOf(cause)!)) throw this.#connection.failure(cause, action);
    const message = `Could not ${action}: ${messageOf(cause)}. A table for marks has the columns (${COLUMNS}). Give the store a table of its own.`;
    const error = new HWMError(message, { reason: 'storeUnusable', facts: { place: this.table }, cause });
    throw classified(error, 'permanent');
  }
}
