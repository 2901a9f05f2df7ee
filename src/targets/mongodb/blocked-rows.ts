import { hash } from 'node:crypto';
import { idKeysOf } from '../../batch/id-keys.js';
import type { RecordBatch } from '../../batch/record-batch.js';
import { documentsOfSequence, type RawDocuments } from '../../bson/documents.js';
import { equalForms, keyOfDocument, type IdKey } from '../../bson/ids.js';
import type { WriteError } from '../../support/errors.js';
import { MIB } from '../../support/limits.js';
import type { Reread } from '../reread.js';
import { MAX_FRUITLESS_READS, unconfirmed } from '../unique-index.js';
import type { Clash, Holder, Holders } from './holders.js';
import type { DocumentRef } from './id-keys.js';
import { bytesOf, packed } from './requests.js';

const MAX_WAITING = { rows: 10_000, bytes: 16 * MIB };
/** The source may change between two reads, so a value is held twice only if so many passes find the same rows. */
const MAX_IDLE_PASSES = 4;
const LOOKUPS_AT_ONCE = 8;

/** How a write gets the source's rows anew. */
export interface Rereading {
  readonly reread: Reread;
  encode(batches: readonly RecordBatch[]): AsyncIterable<RawDocuments>;
  /** Deletes or marks documents, as `onDelete` says. */
  remove?(ids: IdKey[]): Promise<void>;
  /** Whether a follower may write newer versions meanwhile, which must not be undone. */
  readonly hasRival?: boolean;
}

/** What the write does for its blocked rows. */
export interface RowSender {
  /** Whether a row that the source no longer has needs no writing, since its delete will come. */
  readonly followsChanges: boolean;
  /** Writes what it can, counts nothing, and gives the offsets of the rows that were new. */
  attempt(request: RawDocuments): Promise<{ clashes: Clash[]; inserted: ReadonlySet<number> }>;
  count(outcome: 'inserted' | 'updated' | 'skipped'): void;
  errorFor(clash: Clash): WriteError;
}

interface Blocked {
  readonly id: IdKey;
  readonly clash: Clash;
  holder?: Holder;
}

/** The same for ids that the server holds equal. */
function formOf(id: IdKey): string {
  return equalForms([id])[0];
}

function idOf({ input, start }: DocumentRef): IdKey {
  return keyOfDocument(input, start);
}

function bytesOfRow({ input, start }: DocumentRef): Uint8Array {
  return bytesOf({ input, starts: [start] });
}

/**
 * The rows of a write that a unique index has refused. The document that holds the value may have given it up in the
 * source, so it is read again and written first. Only one whose source version differs is ever changed on the way, and
 * so one that the same window or a later one writes again, if this write is killed.
 */
export class BlockedRows {
  /** Each map is by the form of the id. */
  private readonly blocked = new Map<string, Blocked>();
  /** The write's own rows, which are counted once they are through. */
  private readonly uncounted = new Map<string, DocumentRef>();
  private readonly written = new Map<string, DocumentRef>();
  /** A hash of each row as it was last read, if the source had it. */
  private readonly versions = new Map<string, string>();
  private bytes = 0;

  constructor(
    private readonly source: Rereading,
    private readonly holders: Holders,
    private readonly sender: RowSender,
  ) {}

  get isFull(): boolean {
    return this.blocked.size >= MAX_WAITING.rows || this.bytes >= MAX_WAITING.bytes;
  }

  add(refused: Clash): void {
    // A copy, so that the rest of its request can be freed.
    const { input } = documentsOfSequence(Buffer.from(bytesOfRow(refused)));
    const clash = { ...refused, input, start: 0 };
    const id = idOf(clash);
    if (this.uncounted.has(formOf(id))) this.sender.count('updated');
    this.blocked.set(formOf(id), { id, clash });
    this.uncounted.set(formOf(id), clash);
    this.bytes += input.bytes.length;
  }

  /** Writes them all, or throws for one whose value the source has not freed. */
  async settle(): Promise<void> {
    const { blocked, versions } = this;
    const seen = new Set<string>();
    let earlier = '';
    for (let idle = 0, unchanged = 0; blocked.size > 0 || (await this.rewriteOutdated());) {
      await this.writeHolders();
      const known = seen.size;
      for (const [form, { holder }] of blocked) seen.add(JSON.stringify([form, holder?.id, holder?.index.name]));
      const stuck = [...blocked].flatMap(([form, { holder }]) => (holder ? [form, formOf(holder.id)] : form));
      const waiting = blocked.size;
      await this.write([...blocked.values()].map(({ id }) => id));
      const state = JSON.stringify(stuck.sort().map((form) => [form, versions.get(form)]));
      idle = seen.size > known || blocked.size < waiting ? 0 : idle + 1;
      unchanged = idle > 0 && state === earlier ? unchanged + 1 : 0;
      earlier = state;
      if (blocked.size === 0 || (unchanged < MAX_IDLE_PASSES && idle < MAX_FRUITLESS_READS)) continue;
      // They were written holders first, so the others may only be waiting for this one.
      const failure = this.sender.errorFor([...blocked.values()][0].clash);
      throw unchanged < MAX_IDLE_PASSES ? unconfirmed(failure) : failure;
    }
    versions.clear();
    this.bytes = 0;
  }

  /** Follows each chain of holders to its end, or until it closes. */
  private async writeHolders(): Promise<void> {
    const tried = new Set<string>();
    for (let rows = [...this.blocked.values()]; rows.length > 0;) {
      for (let next = 0; next < rows.length; next += LOOKUPS_AT_ONCE) {
        const some = rows.slice(next, next + LOOKUPS_AT_ONCE);
        await Promise.all(some.map(async (row) => (row.holder = await this.holders.find(row.clash))));
      }
      const ids = rows
        .flatMap(({ holder }) => holder?.id ?? [])
        .filter((id) => !this.blocked.has(formOf(id)) && !tried.has(formOf(id)) && tried.add(formOf(id)));
      await this.write(ids);
      rows = ids.flatMap((id) => this.blocked.get(formOf(id)) ?? []);
    }
  }

  /** Writes these rows as the source has them now. Those that are refused are blocked afterwards, and no others. */
  private async write(ids: readonly IdKey[]): Promise<void> {
    if (ids.length === 0) return;
    const rows = await this.read(ids);
    for (const form of ids.map(formOf).filter((each) => !rows.has(each))) {
      // A transform may have changed its id.
      const own = this.sender.followsChanges ? undefined : this.uncounted.get(form);
      if (own) rows.set(form, own);
      else this.finish(form, 'skipped');
    }
    for (const request of packed(await this.holdersFirst(rows))) {
      const { clashes, inserted } = await this.sender.attempt(request);
      const refused = new Map(clashes.map((clash) => [clash.start, clash]));
      for (const start of request.starts) {
        const row = { input: request.input, start };
        const id = idOf(row);
        const clash = refused.get(start);
        this.blocked.delete(formOf(id));
        if (clash) this.blocked.set(formOf(id), { id, clash });
        else this.finish(formOf(id), inserted.has(start) ? 'inserted' : 'updated');
        if (!clash && this.source.hasRival) this.written.set(formOf(id), row);
      }
    }
  }

  /** Applies the deletes among these ids, and gives the rows of the others. */
  private async read(ids: readonly IdKey[]): Promise<Map<string, DocumentRef>> {
    const { batches, deletes } = await this.source.reread(ids);
    if (deletes) await this.source.remove?.(idKeysOf(deletes));
    const rows = new Map<string, DocumentRef>();
    for await (const { input, starts } of this.source.encode(batches))
      for (const start of starts) rows.set(formOf(keyOfDocument(input, start)), { input, start });
    for (const id of ids) this.versions.delete(formOf(id));
    for (const [form, row] of rows) this.versions.set(form, hash('sha256', bytesOfRow(row)));
    return rows;
  }

  /** Puts each row after the holder of its value. Where they form a ring, one of them lets go of its value. */
  private async holdersFirst(rows: ReadonlyMap<string, DocumentRef>): Promise<DocumentRef[]> {
    const ordered = new Set<string>();
    for (const first of rows.keys()) {
      const chain = new Set<string>();
      for (let form = first; rows.has(form) && !ordered.has(form);) {
        chain.add(form);
        const holder = this.blocked.get(form)?.holder;
        if (!holder) break;
        form = formOf(holder.id);
        if (!chain.has(form)) continue;
        await this.holders.release(holder, rows.get(form)!);
        break;
      }
      for (const form of [...chain].reverse()) ordered.add(form);
    }
    return [...ordered].map((form) => rows.get(form)!);
  }

  private finish(form: string, outcome: Parameters<RowSender['count']>[0]): void {
    this.blocked.delete(form);
    if (this.uncounted.delete(form)) this.sender.count(outcome);
  }

  /** Writes again the rows that have changed in the source since they were read. True if some are blocked now. */
  private async rewriteOutdated(): Promise<boolean> {
    const { written, blocked } = this;
    for (let pass = 0; pass < MAX_IDLE_PASSES && written.size > 0 && blocked.size === 0; pass++) {
      const earlier = new Map(written);
      written.clear();
      const rows = await this.read([...earlier.values()].map(idOf));
      const changed = [...rows].filter(([form, row]) =>
        Buffer.compare(bytesOfRow(row), bytesOfRow(earlier.get(form)!)),
      );
      await this.write(changed.map(([, row]) => idOf(row)));
    }
    return blocked.size > 0;
  }
}
