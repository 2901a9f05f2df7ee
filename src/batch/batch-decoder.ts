import { documentEnd, idOf, type RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import { Mismatch } from '../bson/mismatch.js';
import { Tag } from '../bson/tags.js';
import type { Builder, Repair } from '../codec/builder.js';
import type { OnUnknown } from '../codec/field-decoder.js';
import { makeBuilder } from '../codec/make-builder.js';
import { StructVector } from '../codec/types/struct.js';
import { Schema } from '../schema/schema.js';
import { t } from '../schema/t.js';
import { applyModels } from './apply-models.js';
import { mismatchError } from './mismatch-error.js';
import { PathCounts } from './path-counts.js';
import type { RecordBatch } from './record-batch.js';

export type Mode = 'failfast' | 'permissive' | 'dropMalformed';
export type UnknownFields = 'ignore' | 'warn' | 'error';

/** A value that a lenient mode has nulled or dropped, in the document at `start`. */
export interface Fault {
  readonly start: number;
  readonly mismatch: Mismatch;
  readonly dropsRow: boolean;
}

type Report = (start: number, mismatch: Mismatch, dropsRow?: boolean) => void;

/** Turns BSON documents into record batches of one schema. */
export class BatchDecoder<Row> {
  /** The fields outside the schema so far. They are looked for under `unknownFields` and `t.rescued()`. */
  readonly unknown = new PathCounts();
  /** The rescued documents so far, by what did not fit. */
  readonly rescued = new PathCounts();
  /** Under `evolves`: the documents of the latest batch that did not fit. */
  misfits: number[] = [];
  private readonly root: Builder;
  /** The rescued column. `root` lacks it, so a source field of its name is unknown. */
  private readonly originals: Builder | undefined;
  /** The row after the last rescued one. The nulls between two are set together, so a document that fits costs nothing. */
  private originalsEnd = 0;
  private readonly repairs: Repair[] = [];
  /** The unknown fields of the current document, and where the value of its first lies. */
  private readonly unknownPaths: string[] = [];
  private unknownAt = 0;
  /** One list for all batches, since the makers of rows are cached by it. */
  private names: readonly string[] | undefined;

  /** `mode` is undefined where the user has no modes to choose from. Under `evolves`, no value fits a placeholder. */
  constructor(
    private readonly schema: Schema<Row>,
    private readonly source: string,
    private readonly mode?: Mode,
    private readonly unknownFields: UnknownFields = 'ignore',
    private readonly evolves: boolean = false,
  ) {
    const rescued = schema.fields.find(({ type }) => type.isRescued);
    this.originals = rescued && makeBuilder(t.rescued());
    this.root = makeBuilder(rescued ? new Schema(schema.fields.filter((field) => field !== rescued)) : schema, {
      guardsId: true,
      allowsSparse: true,
      repairs: rescued || mode === 'permissive' ? this.repairs : undefined,
      omitsOptional: rescued !== undefined,
      watchUnknown: rescued || unknownFields !== 'ignore' ? (path) => this.listenerAt(path) : undefined,
      guardsPlaceholders: evolves,
    });
  }

  /** In a lenient mode, `faults` gets what did not fit. */
  decode(documents: RawDocuments, faults: Fault[] = []): RecordBatch<Row> {
    const { root, originals, mode, source } = this;
    const { input, starts } = documents;
    const report: Report = (start, mismatch, dropsRow = false) => {
      if ((mode ?? 'failfast') === 'failfast')
        throw mismatchError(mismatch, { source, id: idOf(input, start), hasModes: mode !== undefined });
      faults.push({ start, mismatch, dropsRow });
    };
    const kept = new Int32Array(starts.length);
    for (const builder of originals ? [root, originals] : [root]) {
      // A batch that failed has left its first rows behind.
      builder.rewind(0);
      builder.reserve(starts.length);
    }
    this.originalsEnd = 0;
    this.misfits = [];
    return applyModels(this.schema, this.finish(this.fill(documents, kept, report)), {
      transforms: true,
      nullsValues: mode === 'permissive',
      onMismatch: (row, mismatch, dropsRow) => report(kept[row], mismatch, dropsRow),
    });
  }

  /**
   * Gives the number of rows, and notes in `kept` where the document of each starts. The loop stands alone because V8
   * optimises it during the first batch, and would throw that work away on reaching code that has not run yet.
   */
  private fill({ input, starts }: RawDocuments, kept: Int32Array, report: Report): number {
    const { root, repairs, unknownPaths } = this;
    let rows = 0;
    for (let i = 0; i < starts.length; i++) {
      const start = starts[i];
      try {
        root.decode(input, Tag.Document, start, documentEnd(input, start), rows);
      } catch (error) {
        if (!(error instanceof Mismatch)) throw error;
        root.rewind(rows);
        if (this.evolves) this.misfits.push(start);
        this.refuse(input, start, error, report);
        continue;
      }
      if (repairs.length > 0 || unknownPaths.length > 0) this.settle(input, start, rows, report);
      kept[rows++] = start;
    }
    return rows;
  }

  /** Deals with a document that gives no row. */
  private refuse(input: BsonInput, start: number, mismatch: Mismatch, report: Report): void {
    const repairs = this.repairs.splice(0);
    this.unknownPaths.length = 0;
    if (!this.originals) for (const repair of repairs) report(start, withFullPath(input, start, repair));
    report(start, mismatch, true);
  }

  /** Deals with a document whose row holds only a part of it. */
  private settle(input: BsonInput, start: number, row: number, report: Report): void {
    if (this.evolves) this.misfits.push(start);
    const mismatches = this.repairs.splice(0).map((repair) => withFullPath(input, start, repair));
    const paths = this.unknownPaths.splice(0);
    if (paths.length > 0) {
      this.unknown.addDocument(paths);
      if (this.unknownFields === 'error') {
        const mismatch = new Mismatch('no such field', 'an unknown field', 'unknown');
        withFullPath(input, start, { at: this.unknownAt, mismatch });
        throw mismatchError(mismatch, { source: this.source, id: idOf(input, start) });
      }
    }
    if (!this.originals) return mismatches.forEach((mismatch) => report(start, mismatch));
    this.rescued.addDocument([...paths, ...mismatches.map(({ fieldPath }) => fieldPath)]);
    if (this.originalsEnd < row) this.originals.gaps.setMissing(this.originalsEnd, row);
    this.originalsEnd = row + 1;
    this.originals.decode(input, Tag.Document, start, documentEnd(input, start), row);
  }

  private listenerAt(path: readonly string[]): OnUnknown {
    const prefix = path.map((step) => `${step}.`).join('');
    // Documents mostly repeat the unknown names of the one before, which then need no new strings.
    const recent: { name: string; path: string }[] = [];
    return (input, nameAt, at) => {
      const index = this.unknownPaths.length;
      if (index === 0) this.unknownAt = at;
      if (!recent[index] || !input.isNamed({ nameAt, at }, recent[index].name)) {
        const name = input.bytes.toString('utf8', nameAt, at - 1);
        recent[index] = { name, path: prefix + name };
      }
      this.unknownPaths.push(recent[index].path);
    };
  }

  private finish(rows: number): StructVector {
    const vector = this.root.finish(rows) as StructVector;
    if (!this.originals) return vector;
    if (this.originalsEnd < rows) this.originals.gaps.setMissing(this.originalsEnd, rows);
    const { fields, rescuedColumn } = this.schema;
    const children = vector.children.toSpliced(rescuedColumn, 0, this.originals.finish(rows));
    return new StructVector(vector, (this.names ??= fields.map(({ name }) => name)), children);
  }
}

/** A repaired value knows only its place in the bytes, since no path is kept while decoding. */
function withFullPath(input: BsonInput, start: number, { at, mismatch }: Repair): Mismatch {
  const steps: (string | number)[] = [];
  for (let parent = { tag: Tag.Document as number, at: start }; parent.at !== at;) {
    const elements = input.elements(parent.at);
    const index = elements.findLastIndex((element) => element.at <= at);
    steps.unshift(parent.tag === Tag.Array ? index : input.name(elements[index]));
    parent = elements[index];
  }
  for (const step of steps) Mismatch.under(mismatch, step);
  return mismatch;
}
