import type { RecordBatch } from '../../../batch/record-batch.js';
import { idOf } from '../../../bson/documents.js';
import { Mismatch } from '../../../bson/mismatch.js';
import { BsonOutput, encodeName } from '../../../bson/output.js';
import type { BinaryVector } from '../../../codec/types/binary.js';
import type { Vector } from '../../../codec/vector.js';
import { TextOutput } from '../../../json/output.js';
import type { SlotWriter } from '../../../json/writer.js';
import { stepsOf, type ChildLevel, type Layout } from '../../../nested/layout.js';
import type { Field } from '../../../schema/data-type.js';
import type { Schema } from '../../../schema/schema.js';
import { spelling } from '../../../schema/spelling.js';
import { WriteError } from '../../../support/errors.js';
import { MIB } from '../../../support/limits.js';
import type { Log } from '../../../support/logger.js';
import { printable, shorten, show } from '../../../support/text.js';
import { worded } from '../../../support/wording.js';
import { cellWriter } from './cells.js';
import { describeReplacement, Unstorable, unstorable, type OnFault } from './unstorable.js';

/** The signature, no flags, and no extension. */
export const COPY_HEADER: Buffer = Buffer.concat([Buffer.from('PGCOPY\n\xff\r\n\0', 'latin1'), Buffer.alloc(8)]);
export const COPY_TRAILER: Buffer = Buffer.from([0xff, 0xff]);

/** The first chunk is small, so that the server starts soon. A chunk ends with the row that passes its size. */
const FIRST_BYTES = MIB / 2;
const MAX_BYTES = 8 * MIB;
/** Room for that row, unless it is a large one. */
const SPARE_BYTES = 64 * 1024;

const INFINITE_NUMERICS_SINCE = 140_000;

export interface Encoding {
  readonly target: string;
  readonly schema: Schema;
  readonly idFields: readonly string[];
  readonly onUnstorable: 'error' | 'replace';
  readonly logger: Log;
  /** It knows its version by the time that a row is encoded. */
  readonly server?: { readonly serverVersion: number | undefined };
  /** Whether `Rows.lacks` is to tell a missing field from a null. */
  readonly marksLacking?: boolean;
  /** Set if the batches have to be split first. `schema` is that of its root. */
  readonly layout?: Layout;
  /** Set for the rows of a child table. */
  readonly arrays?: ChildLevel['arrays'];
  /** For each binary id, the subtype that it had first. The encoder fills it in. */
  readonly subtypes: Map<string, number>;
}

/** Turns the batches of one write into chunks of binary COPY, with a column for each field, typed by `columnTypeOf`. */
export class CopyEncoder {
  private readonly output = new TextOutput();
  private limit = FIRST_BYTES;
  private rows = 0;
  /** Each replacement of this write with its path, in the order in which they came. */
  private readonly replacements = new Set<string>();
  private warnedOf = 0;

  constructor(private readonly options: Encoding) {
    this.output.copy(COPY_HEADER);
  }

  get isFull(): boolean {
    return this.output.length >= this.limit;
  }

  /**
   * Adds a batch to the chunk, and gives the number of rows added. It stops to do so whenever the chunk `isFull`: each
   * NULL takes four bytes, so the tuples of a sparse batch are many times its size. With `isWhole` it does not stop.
   */
  *add(batch: RecordBatch, isWhole: boolean = false): Generator<number, void> {
    const { children } = batch.storable();
    const writers = this.options.schema.fields.map((field, column) => this.writerOf(field, children[column]));
    for (let row = 0; row < batch.numRows;) {
      const start = row;
      row = this.fill(writers, children, row, batch.numRows, isWhole ? Infinity : this.limit);
      yield row - start;
    }
    this.warn();
  }

  /** Hands over the chunk, as the whole input of a `COPY`, and begins the next. */
  take(): Buffer {
    const { output, isFull } = this;
    output.copy(COPY_TRAILER);
    this.limit = Math.min(2 * this.limit, MAX_BYTES);
    const bytes = output.take(isFull ? this.limit + SPARE_BYTES : 0);
    output.copy(COPY_HEADER);
    return bytes;
  }

  /** Writes a chunk's rows from `row` on, and gives the next. */
  private fill(
    writers: readonly SlotWriter[],
    columns: readonly Vector[],
    row: number,
    end: number,
    limit: number,
  ): number {
    const { output } = this;
    let column = 0;
    try {
      for (; row < end && output.length < limit; row++, this.rows++) {
        const at = output.claim(2);
        output.view.setInt16(at, writers.length);
        for (column = 0; column < writers.length; column++) writers[column](row);
      }
    } catch (error) {
      for (const step of this.pathOf(columns, column, row).reverse()) Mismatch.under(error, step);
      throw error instanceof Mismatch ? this.refusal(error, columns, row) : error;
    }
    return row;
  }

  /** Where a cell lies in its document. A child's positions follow its `_parent_id`. */
  private pathOf(columns: readonly Vector[], column: number, row: number): (string | number)[] {
    const { schema, layout, arrays } = this.options;
    const { name } = schema.fields[column];
    const above = (arrays ?? []).flatMap((steps, level) => [...steps, columns[level + 1].get(row) as number]);
    return layout || arrays ? [...above, ...stepsOf(name)] : [name];
  }

  private writerOf(field: Field, vector: Vector): SlotWriter {
    const isId = this.options.idFields.includes(field.name);
    const onFault: OnFault = (fault, path) => {
      if (isId || this.options.onUnstorable === 'error') throw unstorable(fault, isId);
      this.replacements.add(`${describeReplacement(fault)} at ${path}`);
    };
    const lacksInfinity = (this.options.server?.serverVersion ?? Infinity) < INFINITE_NUMERICS_SINCE;
    const write = cellWriter(field, vector, isId, { output: this.output, onFault, lacksInfinity });
    if (!isId || field.type.shape.kind !== 'binary') return write;
    return (index) => {
      if (!vector.isGap(index)) this.checkSubtype(field.name, (vector as BinaryVector).subtypes[index]);
      write(index);
    };
  }

  /** MongoDB tells ids apart by their subtype, and `bytea` has none. */
  private checkSubtype(name: string, subtype: number): void {
    const first = this.options.subtypes.get(name);
    if (first === undefined) this.options.subtypes.set(name, subtype);
    else if (subtype !== first) {
      throw new Unstorable(
        `binary subtype ${subtype}`,
        `where an earlier id has subtype ${first}, and bytea cannot tell them apart`,
        (audience) => `Declare the field as ${spelling(audience, 'any')}, whose text keeps the subtype.`,
      );
    }
  }

  private refusal(fault: Mismatch, columns: readonly Vector[], row: number): WriteError {
    const { target, idFields } = this.options;
    const ids = (idFields.length > 0 ? idFields : ['_id']).flatMap((name) => {
      const column = columns[this.options.schema.fields.findIndex((field) => field.name === name)];
      return column && !column.isAbsent(row) ? [{ name, value: idAt(column, row) }] : [];
    });
    const named = ids.map(({ name, value }) => `${printable(name)} ${show(value)}`).join(' and ');
    const which = named ? `the row with ${named}` : `row ${this.rows + 1}`;
    const { why, remedy, reason } =
      fault instanceof Unstorable
        ? fault
        : { why: `where ${fault.expected} can be written`, remedy: 'Fix the row.', reason: 'unstorableValue' };
    const id = ids.length > 1 ? Object.fromEntries(ids.map(({ name, value }) => [name, value])) : ids[0]?.value;
    return new WriteError(
      (audience) =>
        `${printable(target)}: ${which} has ${fault.found} at ${shorten(fault.path, 200)}, ${why}. ${worded(remedy, audience)}`,
      { target, written: 0, id, reason, facts: { path: fault.path } },
    );
  }

  private warn(): void {
    const { target, logger } = this.options;
    const news = [...this.replacements].slice(this.warnedOf);
    this.warnedOf = this.replacements.size;
    if (news.length === 0) return;
    logger.warn(
      printable(`${target}: some values that PostgreSQL cannot hold were replaced: ${shorten(news.join('; '), 2000)}.`),
      'valuesReplaced',
      { target },
    );
  }
}

/** An id as other writers report it. */
export function idAt(column: Vector, row: number): unknown {
  const output = new BsonOutput();
  const start = output.beginDocument();
  column.encodeField(row, output, encodeName('_id'));
  output.endDocument(start);
  return idOf(output.toInput(), start);
}
