import { hash } from 'node:crypto';
import type { IdKey } from '../../../bson/ids.js';
import type { WriteError } from '../../../support/errors.js';
import { MIB } from '../../../support/limits.js';
import type { Reread } from '../../reread.js';
import { MAX_FRUITLESS_READS, unconfirmed } from '../../unique-index.js';
import { chunksOf, type Chunk } from '../chunks.js';
import { formOf, idTextOf } from '../compare/forms.js';
import { RowNames } from '../compare/row-names.js';
import type { TablePlan } from '../plan.js';
import { inParts, isUniqueViolation } from '../refusals.js';
import { encodeDeletes } from '../removals.js';
import type { Rows } from '../rows.js';
import { Refusal, type Session } from '../session.js';
import { Stage } from '../stage.js';
import { Holders } from './holders.js';
import { describeUniqueRules, type UniqueIndex } from './indexes.js';
import { park } from './parking.js';
import { WaitingRows } from './waiting-rows.js';

const MAX_WAITING_BYTES = 256 * MIB;

/** By id, the rows that have waited or been in the way, each with a hash of it as last read, if the source had it. */
type Versions = Map<string, string | undefined>;

/** What the settling of conflicts needs of a write. */
export interface ConflictWriter {
  readonly reread: Reread | undefined;
  upsert(rows: Rows): Promise<unknown>;
  remove(ids: Chunk): Promise<void>;
  /** `isCycle` says that the rows could not give up their values first. */
  errorOf(refusal: Refusal, row: { chunk: Chunk; place: number; isCycle?: boolean }): WriteError;
}

/**
 * Writes rows whose unique value another row still has. They wait until the others are written. Holders that the write
 * lacks are read from the source, and rows that wait for each other give up their values first.
 */
export class UniqueConflicts {
  readonly waiting: WaitingRows;
  private holders: Holders | undefined;
  /** The indexes that have been in the way. */
  private readonly contended = new Set<UniqueIndex>();

  constructor(
    private readonly session: Session,
    private readonly plan: TablePlan,
    private readonly writer: ConflictWriter,
  ) {
    this.waiting = new WaitingRows(plan.ids.map(({ index }) => index));
  }

  get isFull(): boolean {
    return this.waiting.bytes > MAX_WAITING_BYTES;
  }

  /** Gives `work` the rows that it can write now, and keeps the others. */
  write<Result>(chunk: Chunk, work: (rows: Rows) => Promise<Result>): Promise<Result[]> {
    return inParts(this.session, chunk.rows, {
      work: (rows) => work(this.waiting.sift(chunk, rows)),
      excuse: (refusal, rows) => this.setAside(chunk, this.waiting.sift(chunk, rows), refusal),
      blame: (refusal, place) => this.writer.errorOf(refusal, { chunk, place }),
    });
  }

  /** Writes all rows that wait, or throws. */
  async settle(): Promise<void> {
    const { waiting } = this;
    await this.retry();
    const versions: Versions = new Map();
    for (let reads = 0, earlier = ''; !waiting.isEmpty; reads++) {
      if (await this.addHolders(versions)) await this.retry();
      if (waiting.isEmpty) return;
      const failure = await this.writeTogether();
      if (!failure) return void waiting.take();
      // A chain needs no spare values, only a pass for each link.
      while (await this.retry());
      if (waiting.isEmpty) return;
      if (!this.reread) throw failure.reason === 'uniqueIndex' ? unconfirmed(failure) : failure;
      const stuck = [...(await this.idsOf(waiting.chunks)), ...(await this.holdersOf(waiting.chunks))];
      const state = JSON.stringify(stuck.sort().map((id) => [id, versions.get(id)]));
      if (state === earlier) throw failure;
      if (reads === MAX_FRUITLESS_READS) throw unconfirmed(failure);
      earlier = state;
    }
  }

  /** The source is asked by `_id`. */
  private get reread(): Reread | undefined {
    const { ids } = this.plan;
    return ids.length === 1 && ids[0].field.name === '_id' ? this.writer.reread : undefined;
  }

  /** True if any of the rows wait now. */
  private async setAside(chunk: Chunk, rows: Rows, refusal: Refusal): Promise<boolean> {
    const { session, plan } = this;
    if (!isUniqueViolation(refusal) || rows.count === 0) return false;
    this.holders ??= new Holders(session, plan, await describeUniqueRules(session, plan));
    const index = this.holders.rules.indexes.find(({ names }) => names.includes(refusal.cause.constraint!));
    if (!index) return false;
    this.contended.add(index);
    const blocked = rows.count === 1 ? [{ row: 0 }] : await this.holders.find(index, rows);
    for (const { row } of blocked) this.waiting.add(chunk, rows, row);
    return blocked.length > 0;
  }

  /** True if fewer rows wait than before. */
  private async retry(): Promise<boolean> {
    const { count } = this.waiting;
    for (const chunk of this.waiting.take()) await this.write(chunk, (rows) => this.writer.upsert(rows));
    return this.waiting.count < count;
  }

  /**
   * Reads the holders of the values that rows wait for, and theirs in turn. True if there were any to read. All rows of
   * earlier passes are read along, also those that are written, since versions of different moments need not fit together.
   */
  private async addHolders(versions: Versions): Promise<boolean> {
    let { chunks } = this.waiting;
    const [first] = chunks;
    let wanted = [...versions.keys()];
    if (this.reread && versions.size === 0) for (const id of await this.idsOf(chunks)) versions.set(id, undefined);
    for (let hasRead = false; ; wanted = [], hasRead = true) {
      for (const id of await this.holdersOf(chunks)) if (!versions.has(id)) wanted.push(id);
      if (!this.reread || wanted.length === 0) return hasRead;
      for (const id of wanted) versions.set(id, undefined);
      chunks = await this.fetch(wanted, first);
      for (const chunk of chunks) {
        const columns = Array.from({ length: chunk.rows.width }, (_, column) => column);
        for (const [row, id] of (await this.idsOf([chunk])).entries())
          versions.set(id, hash('sha256', chunk.rows.keyOf(row, columns)));
      }
    }
  }

  /** In the order of the rows. */
  private async idsOf(chunks: readonly Chunk[]): Promise<string[]> {
    const [id] = this.plan.ids;
    const form = formOf(id);
    const texts: string[] = [];
    for (const { rows } of chunks) {
      const stage = new Stage(rows);
      const query = `select ${idTextOf(form, form.wanted)} as text from ${stage.asColumns([id])}`;
      for (const { text } of await this.session.rows<{ text: string }>(query, stage.values)) texts.push(text);
    }
    return texts;
  }

  private async holdersOf(chunks: readonly Chunk[]): Promise<Set<string>> {
    const ids = new Set<string>();
    for (const index of this.holders!.rules.indexes) {
      for (const { rows } of chunks) {
        for (const { holder } of await this.holders!.find(index, rows)) {
          this.contended.add(index);
          if (holder !== null) ids.add(holder);
        }
      }
    }
    return ids;
  }

  /** Lets these rows wait as the source has them now, and removes those that it has deleted. */
  private async fetch(texts: readonly string[], { encoding }: Chunk): Promise<Chunk[]> {
    const { waiting, writer } = this;
    const names = new RowNames([this.plan.ids[0].field], encoding.subtypes);
    const ids = texts.flatMap((text): IdKey | [] => names.nameOf(text, [text]).idKey ?? []);
    if (ids.length === 0) return [];
    const { batches, deletes } = await this.reread!(ids);
    for (const gone of deletes ? await encodeDeletes(deletes, encoding.target, encoding.logger, encoding.server) : []) {
      waiting.drop(gone.rows, [0]);
      await writer.remove(gone);
    }
    const chunks: Chunk[] = [];
    for await (const chunk of chunksOf(batches, encoding)) {
      waiting.drop(chunk.rows);
      for (let row = 0; row < chunk.rows.count; row++) waiting.add(chunk, chunk.rows, row);
      chunks.push(chunk);
    }
    return chunks;
  }

  /** Writes all rows that wait, or none, and then gives the error. */
  private async writeTogether(): Promise<WriteError | undefined> {
    const { session, plan, writer } = this;
    const { chunks } = this.waiting;
    const holders = this.holders!;
    const deferrable = [...this.contended].filter((index) => index.deferrable);
    const constraints = deferrable.map((index) => index.deferrable).join(', ');
    const stuck: UniqueIndex[] = [];
    let culprit = { chunk: chunks[0], place: chunks[0].rows.places[0] };
    const outcome = await session.attempt(async () => {
      if (constraints) await session.run(`set constraints ${constraints} deferred`);
      const pieces = chunks.map(({ rows }) => rows);
      for (const index of this.contended)
        if (!index.deferrable && !(await park(session, plan, holders, index, pieces))) stuck.push(index);
      for (const chunk of chunks) {
        const blame = (refusal: Refusal, place: number): Refusal => {
          culprit = { chunk, place };
          return refusal;
        };
        await inParts(session, chunk.rows, { work: (rows) => writer.upsert(rows), blame });
      }
      // A deferred check does not say whose row it refuses.
      for (const index of deferrable) {
        for (const chunk of chunks) {
          const [conflict] = await holders.find(index, chunk.rows);
          if (conflict) culprit = { chunk, place: chunk.rows.places[conflict.row] };
        }
      }
      if (constraints) await session.run(`set constraints ${constraints} immediate`);
    });
    if (!(outcome instanceof Refusal)) return undefined;
    const index = stuck.find(({ names }) => names.includes(outcome.cause.constraint!));
    const { rows } = culprit.chunk.pick((place) => place === culprit.place);
    const [conflict] = index ? await holders.find(index, rows) : [];
    const isCycle = conflict !== undefined && (await this.idsOf(chunks)).includes(conflict.holder!);
    return writer.errorOf(outcome, { ...culprit, isCycle });
  }
}
