import type { DateTime } from 'luxon';
import type { Binary, Decimal128, ObjectId } from 'mongodb';
import { asActivity, streamAsActivity } from '../block/activity.js';
import type { Scope } from '../block/scope.js';
import type { Window } from '../hwm/window.js';
import type { DataType } from '../schema/data-type.js';
import { checkSchema, type Schema } from '../schema/schema.js';
import type { RowOf } from '../schema/t.js';
import { ConfigError } from '../support/errors.js';
import type { Flat } from '../support/objects.js';
import { checkArgument, is } from '../support/options.js';
import { show } from '../support/text.js';
import type { FrameOperation } from './frame-changes.js';
import type { FrameSource, FrameStats, Lookup, ReadPurpose } from './frame-source.js';
import { cast, filter, map, select, type Operation } from './operations.js';
import type { ColumnName, RecordBatch } from './record-batch.js';
import { rowsSource } from './rows-source.js';

/** A row as your code may give it: a luxon `DateTime` may stand for a Date, and bytes for a Binary. */
export type RowInput<Value> = Value extends Date
  ? Date | DateTime
  : Value extends ObjectId | Decimal128
    ? Value
    : Value extends Binary
      ? Binary extends Value
        ? Binary | Uint8Array
        : Value
      : Value extends readonly (infer Item)[]
        ? readonly RowInput<Item>[]
        : Value extends object
          ? {
              [Name in keyof Value as Value[Name] extends (...parts: never) => unknown ? never : Name]: RowInput<
                Value[Name]
              >;
            }
          : Value;

/** A lazy stream of typed record batches. Each read of a reader's frame queries the same window again. */
export class DataFrame<Row = unknown> implements AsyncIterable<RecordBatch<Row>> {
  readonly schema: Schema<Row>;
  /** The part of the mark's field that the frame covers, or the cluster times of its changes. A snapshot has no ends. */
  readonly window: Window;
  readonly stats: Required<FrameStats>;
  readonly #source: FrameSource<Row>;

  /** @internal */
  constructor(source: FrameSource<Row>) {
    this.schema = source.schema;
    this.window = source.window;
    this.stats = source.stats;
    this.#source = source;
  }

  /** @internal */
  get origin(): Scope | undefined {
    return this.#source.origin;
  }

  /** @internal */
  get provenance(): FrameSource<Row>['provenance'] {
    return this.#source.provenance;
  }

  /** @internal */
  get changes(): FrameSource<Row>['changes'] {
    return this.#source.changes;
  }

  /** @internal */
  get reread(): ((lookup: Lookup) => DataFrame<Row>) | undefined {
    const { reread } = this.#source;
    return reread && ((lookup) => new DataFrame(reread(lookup)));
  }

  /** A frame of your own rows. They are checked against the schema as the frame is read. */
  static from<Row>(
    rows: Iterable<RowInput<NoInfer<Row>>> | AsyncIterable<RowInput<NoInfer<Row>>>,
    schema: Schema<Row>,
  ): DataFrame<Row> {
    checkSchema(schema, 'DataFrame.from');
    return new DataFrame(rowsSource(rows, schema));
  }

  /** Reads the batches. Leaving the loop early closes the cursors. */
  [Symbol.asyncIterator](): AsyncIterator<RecordBatch<Row>> {
    return this.#source.read({})[Symbol.asyncIterator]();
  }

  /** @internal For files, where each batch becomes a row group with its own entry in the footer. */
  fullBatches(): AsyncIterable<RecordBatch<Row>> {
    return this.#source.read({ wantsFullBatches: true });
  }

  /** Reads the rows one by one. Batches are faster. */
  async *rows(): AsyncIterableIterator<Row> {
    for await (const batch of this) yield* batch.toRows();
  }

  /** Reads all rows into memory. */
  async toArray(): Promise<Row[]> {
    const rows: Row[] = [];
    for await (const batch of this) for (const row of batch.toRows()) rows.push(row);
    return rows;
  }

  /** Reads and checks the whole frame, and counts its rows. That delivers nothing, so it backs no mark. */
  async count(): Promise<number> {
    let count = 0;
    for await (const batch of this.#source.read({ isLook: true })) count += batch.numRows;
    return count;
  }

  /** Reads the first rows. That backs no mark. */
  async head(count: number = 10): Promise<Row[]> {
    checkArgument(count, is.integer(0), 'df.head()');
    const rows: Row[] = [];
    for await (const batch of count > 0 ? this.#source.read({ isLook: true, wanted: count }) : []) {
      for (const row of batch.toRows().slice(0, count - rows.length)) rows.push(row);
      if (rows.length === count) break;
    }
    return rows;
  }

  /**
   * Under `ChangeStreamStrategy`, the ids of the window for which this frame has no row: their documents were deleted, left
   * `where`, or were dropped by `filter`. Call it after reading the frame, or it costs a read of its own.
   */
  deletedIds<Id>(this: DataFrame<{ readonly _id: Id }>): Promise<Id[]>;
  deletedIds(): Promise<unknown[]>;
  async deletedIds(): Promise<unknown[]> {
    if (!this.changes) return [];
    return asActivity('a read of deletedIds()', this.origin, async () => {
      const deletes = (await this.deletes()) as RecordBatch<{ _id: unknown }>;
      return deletes.column('_id').toArray();
    });
  }

  /** @internal For a frame with `changes`. */
  async deletes(): Promise<RecordBatch> {
    const changes = this.changes!;
    changes.requireIds();
    if (changes.needsRead) await this.count();
    return changes.take();
  }

  /** A frame of these columns, on the same buffers. */
  select<Name extends ColumnName<Row>>(...names: Name[]): DataFrame<Flat<Pick<Row, Name>>> {
    return this.#derive(select(this.schema, names), 'select') as DataFrame<Flat<Pick<Row, Name>>>;
  }

  /** A frame in which these columns have other types. Values are converted as by `.coerce()`, under the reader's `mode`. */
  cast<Types extends { readonly [Name in keyof Row]?: DataType }>(
    types: Types & Record<Exclude<keyof Types, ColumnName<Row>>, never>,
  ): DataFrame<Flat<Omit<Row, keyof Types> & RowOf<{ [Name in keyof Types]-?: NonNullable<Types[Name]> }>>> {
    checkArgument(types, is.object, 'df.cast()');
    return this.#derive(cast(this.schema, types, this.#source.leniency), 'cast', (again) =>
      again.cast(types),
    ) as DataFrame<never>;
  }

  /** A frame of the rows for which `keep` gives a truthy value. A promise is awaited. */
  filter(keep: (row: Row) => unknown): DataFrame<Row> {
    checkArgument(keep, is.function, 'df.filter()');
    return this.#derive(filter(this.schema, keep), 'filter');
  }

  /** A frame of what `convert` makes of each row, checked against `schema`. A promise is awaited. */
  map<Mapped>(
    schema: Schema<Mapped>,
    convert: (row: Row) => RowInput<NoInfer<Mapped>> | Promise<RowInput<NoInfer<Mapped>>>,
  ): DataFrame<Mapped> {
    checkSchema(schema, 'df.map()');
    checkArgument(convert, is.function, 'df.map()');
    return this.#derive(map(schema.withoutRescue(), convert), 'map');
  }

  /** @internal The same frame, each of whose batches is shown to `see` first. */
  watched(see: (batch: RecordBatch<Row>) => void): DataFrame<Row> {
    const source = this.#source;
    async function* read(purpose: ReadPurpose): AsyncGenerator<RecordBatch<Row>> {
      for await (const batch of source.read(purpose)) {
        see(batch);
        yield batch;
      }
    }
    return new DataFrame({ ...source, read });
  }

  /** `repeat` takes the same step on rows that are read again. */
  #derive<To>(
    operation: Operation<Row, To>,
    name: FrameOperation,
    repeat: (again: DataFrame<Row>) => DataFrame<unknown> = (again) => again.#derive(operation, name),
  ): DataFrame<To> {
    const { schema, start } = operation;
    const source = this.#source;
    const { provenance } = source;
    const { reread } = this;
    const changes = source.changes?.after(name, schema);
    async function* batches(purpose: ReadPurpose): AsyncGenerator<RecordBatch<To>> {
      const step = start();
      const watch = changes?.watch();
      for await (const batch of source.read(name === 'filter' ? { ...purpose, wanted: undefined } : purpose)) {
        const result = await step(batch);
        watch?.note(batch, result);
        if (result.numRows > 0) yield result;
      }
      watch?.finish();
      if (!purpose.isLook) changes?.noteDelivered();
    }
    return new DataFrame({
      ...source,
      schema,
      changes,
      reread: reread && ((lookup) => repeat(reread(lookup)).#source as FrameSource<To>),
      provenance: provenance && { ...provenance, steps: [...provenance.steps, name] },
      read: (purpose) => streamAsActivity('a read of a derived frame', source.origin, batches(purpose)),
    });
  }
}

export function checkFrame(frame: unknown, owner: string): void {
  if (frame instanceof DataFrame) return;
  const remedy =
    frame instanceof Promise
      ? 'Await it: writer.run(await reader.run()).'
      : 'Pass the result of reader.run(), or DataFrame.from(rows, schema).';
  throw new ConfigError(
    `${owner} takes a DataFrame, not ${frame instanceof Promise ? 'a promise' : show(frame)}. ${remedy}`,
  );
}
