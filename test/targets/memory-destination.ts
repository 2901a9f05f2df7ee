// A whole destination, which shows that the contract and the registry are all that one needs.
import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { idKeysOf } from '../../src/batch/id-keys.js';
import type { RecordBatch } from '../../src/batch/record-batch.js';
import { writtenByDBWriter, type Connector, type ServerConnection } from '../../src/databases/connector.js';
import { ConfigError, WriteError } from '../../src/support/errors.js';
import type { Fields } from '../../src/support/objects.js';
import { parseOptions } from '../../src/support/options.js';
import type { Comparer, Difference, RowName } from '../../src/targets/comparison.js';
import type { Batches, Changes, Destination, Load } from '../../src/targets/destination.js';
import { WriteDriver } from '../../src/targets/driver/write-driver.js';
import { overwrites } from '../../src/targets/if-exists.js';
import { CommonWriteRules, DELETED_AT, type OnDelete, type WriteResult } from '../../src/targets/options.js';

type Rows = Map<string, Fields>;

/** Each target by its name. `unique` names a field that no two rows may share, as an index would. */
export const tables = new Map<string, { readonly identity: string; rows: Rows; unique?: string }>();

function keyed(batch: RecordBatch): [string, Fields][] {
  const keys = batch.schema.fields.some(({ name }) => name === '_id') ? idKeysOf(batch) : [];
  return batch.toRows().map((row, index) => [keys[index] ?? randomUUID(), row as Fields]);
}

async function readAll(batches: AsyncIterable<RecordBatch>): Promise<[string, Fields][]> {
  const rows = [];
  for await (const batch of batches) rows.push(keyed(batch));
  return rows.flat();
}

function differenceOf(key: string, wanted: Fields | undefined, stored: Fields | undefined): Difference[] {
  const held = stored?.[DELETED_AT] ? undefined : stored;
  const name = { key, idKey: key, id: (wanted ?? held)?._id };
  if (!wanted || !held) return wanted || held ? [{ ...name, kind: held ? 'extra' : 'missing', paths: [] }] : [];
  const paths = Object.keys({ ...wanted, ...held }).filter((path) => !isDeepStrictEqual(wanted[path], held[path]));
  return paths.length > 0 ? [{ ...name, kind: 'different', paths }] : [];
}

class MemoryDestination implements Destination<WriteResult> {
  readonly capabilities = { mergesById: true, deletes: 'first' } as const;
  readonly emptyResult = { rows: 0, inserted: 0, updated: 0, skipped: 0 };
  readonly name: string;
  readonly rules: CommonWriteRules;

  constructor(name: string, options: unknown) {
    this.name = name;
    this.rules = parseOptions(CommonWriteRules, options, 'DBWriter options');
    if (this.rules.idFieldList || this.rules.operationType !== 'replace' || !this.rules.upsertDocument)
      throw new ConfigError(`${name} only upserts by _id. Remove idFieldList, operationType and upsertDocument.`);
  }

  async describe() {
    const table = tables.get(this.name);
    return { name: this.name, place: 'memory', identity: table?.identity, hasRows: async () => !!table?.rows.size };
  }

  async check() {
    return { exists: tables.has(this.name) };
  }

  async load({ batches }: Load): Promise<WriteResult> {
    return this.commit(overwrites(this.rules.ifExists) ? new Map() : this.draft(), await readAll(batches));
  }

  async applyChanges({ deletes, batches }: Changes) {
    const rows = await readAll(batches);
    const draft = this.draft();
    const deleted = remove(draft, deletes ? idKeysOf(deletes) : [], this.rules.onDelete);
    const result = { ...this.commit(draft, rows), deleted };
    return { result, identity: rows.length > 0 ? tables.get(this.name)!.identity : undefined };
  }

  comparer(): Comparer<Batches> {
    const keysOf = (names: readonly RowName[]): string[] => names.map(({ key }) => key);
    const held = (): Rows => this.draft();
    return {
      idFields: ['_id'],
      onDelete: this.rules.onDelete,
      async *compare(batches, { only, onRows }) {
        const wanted = new Map(await readAll(batches));
        const rows = held();
        onRows?.(wanted.size);
        const keys = new Set(only ? keysOf(only) : [...wanted.keys(), ...rows.keys()]);
        yield [...keys].flatMap((key) => differenceOf(key, wanted.get(key), rows.get(key)));
      },
      repair: async (batches, names, onAbsent) => {
        const absent = new Set(keysOf(names));
        const rows = (await readAll(batches)).filter(([key]) => absent.delete(key));
        const draft = this.draft();
        remove(draft, [...absent], onAbsent);
        this.commit(draft, rows);
      },
    };
  }

  private draft(): Rows {
    return new Map(tables.get(this.name)?.rows);
  }

  /** Adds rows to a draft, which then takes the target's place. So a write that fails has changed nothing. */
  private commit(draft: Rows, rows: [string, Fields][]): WriteResult {
    const { identity = randomUUID(), unique } = tables.get(this.name) ?? {};
    const sizeBefore = draft.size;
    for (const [key, row] of rows) {
      if (unique && [...draft].some(([other, held]) => other !== key && held[unique] === row[unique]))
        throw new WriteError(`${this.name} has another row with that ${unique}.`, { target: this.name, written: 0 });
      draft.set(key, row);
    }
    tables.set(this.name, { identity, unique, rows: draft });
    const inserted = draft.size - sizeBefore;
    return { rows: rows.length, inserted, updated: rows.length - inserted, skipped: 0 };
  }
}

/** Gives the number of rows that were deleted or marked. */
function remove(rows: Rows, keys: readonly string[], onDelete: OnDelete): number {
  const live = onDelete === 'ignore' ? [] : keys.filter((key) => rows.has(key) && !rows.get(key)![DELETED_AT]);
  for (const key of live) {
    if (onDelete === 'mark') rows.set(key, { ...rows.get(key), [DELETED_AT]: new Date() });
    else rows.delete(key);
  }
  return live.length;
}

export const memory = {
  openTarget: (name: string, options: unknown) => new WriteDriver(new MemoryDestination(name, options)),
  close: async () => {},
} as unknown as ServerConnection;

export const memoryConnector: Connector = {
  ...writtenByDBWriter(CommonWriteRules),
  capabilities: { canVerify: true, hasKey: true, storesDocuments: false },
  server: {
    name: 'Memory',
    scheme: 'memory',
    claims: (uri) => uri.startsWith('memory:'),
    connect: () => memory,
    check: async () => ({ database: 'memory', notes: [] }),
  },
};
