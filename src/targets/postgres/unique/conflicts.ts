import type { IdKey } from '../../../bson/ids.js';
import { MIB } from '../../../support/limits.js';
import type { Reread } from '../../reread.js';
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
/** A read is no snapshot, so it can show a value twice that the source never held twice. */
const MAX_REREADS = 2;

/** What the settling of conflicts needs of a write. */
export interface ConflictWriter {
  readonly reread: Reread | undefined;
  upsert(rows: Rows): Promise<unknown>;
  remove(ids: Chunk): Promise<void>;
  /** `isCycle` says that the rows could not give up their values first. */
  errorOf(refusal: Refusal, row: { chunk: Chunk; place: number; isCycle?: boolean }): Error;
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
    for (let rereads = 0; !waiting.isEmpty; rereads++) {
      if (await this.addHolders(rereads > 0)) await this.retry();
      if (waiting.isEmpty) return;
      const failure = await this.writeTogether();
      if (!failure) return void waiting.take();
      // A chain needs no spare values, only a pass for each link.
      while (await this.retry());
      if (!waiting.isEmpty && (!this.reread || rereads === MAX_REREADS)) throw failure;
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

  /** Reads the holders of the values that rows wait for, and theirs in turn. True if there were any to read. */
  private async addHolders(renewsWaiting: boolean): Promise<boolean> {
    let { chunks } = this.waiting;
    const [first] = chunks;
    const own = this.reread ? await this.idsOf(chunks) : [];
    const known = new Set(own);
    let wanted = renewsWaiting ? own : [];
    let hasRead = false;
    for (; ; wanted = []) {
      const holders = await this.holdersOf(chunks);
      for (const id of holders) if (!known.has(id)) wanted.push(id);
      for (const id of holders) known.add(id);
      if (!this.reread || wanted.length === 0) return hasRead;
      chunks = await this.fetch(wanted, first);
      hasRead = true;
    }
  }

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
  private async writeTogether(): Promise<Error | undefined> {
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
