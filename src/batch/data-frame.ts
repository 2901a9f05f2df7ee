import type { DateTime } from 'luxon';
import type { Binary, Decimal128, ObjectId } from 'mongodb';
import { asActivity, streamAsActivity } from '../block/activity.js';
import type { Scope } from '../block/scope.js';
import type { Window } from '../hwm/window.js';
import { Mask, type MaskRules } from '../masks/mask.js';
import type { DataType, Row as ValueOf, RowOf } from '../schema/data-type.js';
import { checkSchema, type Schema } from '../schema/schema.js';
import { ConfigError } from '../support/errors.js';
import type { Flat } from '../support/objects.js';
import { checkArgument, is } from '../support/options.js';
import { show } from '../support/text.js';
import type { Dropped, FieldPath, Hashed, Renamed } from './field-paths.js';
import type { FrameOperation } from './frame-changes.js';
import type { FrameSource, FrameStats, Lookup, ReadPurpose } from './frame-source.js';
import { cast, filter, map, namesOf, select, type Operation } from './operations.js';
import type { ColumnName, RecordBatch } from './record-batch.js';
import { rowsSource } from './rows-source.js';
import { checkPaths, masked, rename, withColumn } from './shaping.js';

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

/** What `withColumn` takes for a column of this type. */
type Computed<Type extends DataType> = RowInput<ValueOf<Type>> | (Type['isOptional'] extends false ? never : undefined);

// A frame must stay assignable to one of a wider row, so a method that computes a new row type takes the old one from `this`.
/** A lazy stream of typed record batches. Each read of a reader's frame queries the same window again. */
export class DataFrame<out Row = unknown> implements AsyncIterable<RecordBatch<Row>> {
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

  /** A frame without the fields at these paths, also in rescued documents. A path goes through arrays, and `**` is any depth. */
  drop<Own, const Path extends FieldPath<Own>>(this: DataFrame<Own>, ...paths: Path[]): DataFrame<Dropped<Own, Path>> {
    const rescued = this.schema.fields[this.schema.rescuedColumn]?.name;
    const frame = this.#masked('drop', { drop: paths.filter((path) => path !== rescued) });
    if (!paths.some((path) => path === rescued)) return frame as DataFrame<never>;
    const others = namesOf(frame.schema).filter((name) => name !== rescued);
    return frame.#derive(select(frame.schema, others), 'drop') as DataFrame<never>;
  }

  /** A frame with the hex of a keyed hash, HMAC-SHA-256, for each value at these paths. The key has 16 characters or more. */
  hash<Own, const Path extends FieldPath<Own>>(
    this: DataFrame<Own>,
    paths: readonly Path[],
    options: { readonly key: string },
  ): DataFrame<Hashed<Own, Path>> {
    if (!Array.isArray(paths))
      throw new ConfigError("df.hash() takes a list of paths and a key: df.hash(['email'], { key }).");
    return this.#masked('hash', { hash: paths, key: options?.key }) as DataFrame<never>;
  }

  /** A frame in which these columns have new names, on the same buffers. */
  rename<Own, const Names extends { readonly [Name in ColumnName<Own>]?: string }>(
    this: DataFrame<Own>,
    names: Names & (unknown extends Own ? unknown : Record<Exclude<keyof Names, ColumnName<Own>>, never>),
  ): DataFrame<Renamed<Own, Names>> {
    checkArgument(names, is.object, 'df.rename()');
    return this.#derive(rename(this.schema, names as Record<string, string>), 'rename') as DataFrame<never>;
  }

  /** @internal As `rename`, where a name may be one that the schema lacks. */
  renameAny(names: Readonly<Record<string, string>>): DataFrame {
    return this.#derive(rename(this.schema, names, true), 'rename');
  }

  /** A frame with one more column, or another in the place of that name. A promise is awaited. */
  withColumn<Own, Name extends string, Type extends DataType>(
    this: DataFrame<Own>,
    name: Name,
    type: Type,
    compute: (row: Own) => Computed<Type> | Promise<Computed<Type>>,
  ): DataFrame<Flat<Omit<Pick<Own, ColumnName<Own>>, Name> & RowOf<Record<Name, Type>>>> {
    checkArgument(compute, is.function, 'df.withColumn()');
    return this.#derive(withColumn(this.schema, name, type, compute), 'withColumn') as DataFrame<never>;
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
    return new DataFrame({ ...source, read, takesMasks: false });
  }

  #masked(name: 'drop' | 'hash', rules: MaskRules): DataFrame {
    const mask = new Mask(rules);
    const owner = `df.${name}()`;
    // Paths have the names of rows, which are not always those that a model's documents have.
    const frame: DataFrame = this.schema.shape.kind === 'struct' && this.schema.shape.model ? this.renameAny({}) : this;
    checkPaths(frame.schema, rules[name]!, owner);
    const operation = masked(frame.schema, mask, owner);
    if (!frame.#source.takesMasks) return frame.#derive(operation, name);
    const { read } = frame.#source;
    const early = new DataFrame({
      ...frame.#source,
      read: (purpose) => read({ ...purpose, masks: [mask, ...(purpose.masks ?? [])] }),
    });
    const derived = early.#derive({ ...operation, start: () => (batch) => batch }, name, (again) =>
      again.#masked(name, rules),
    );
    return new DataFrame({ ...derived.#source, takesMasks: true });
  }

  /** `repeat` takes the same step on rows that are read again. */
  #derive<To>(
    operation: Operation<Row, To>,
    name: FrameOperation,
    repeat: (again: DataFrame<Row>) => DataFrame<unknown> = (again) => again.#derive(operation, name),
  ): DataFrame<To> {
    const { schema, start, changesId, shaping = [] } = operation;
    const source = this.#source;
    const { provenance } = source;
    const { reread } = this;
    const changes = source.changes?.after(name, schema, changesId);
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
      takesMasks: false,
      reread: reread && ((lookup) => repeat(reread(lookup)).#source as FrameSource<To>),
      provenance: provenance && {
        ...provenance,
        steps: [...provenance.steps, changesId ? 'map' : name],
        shaping: (provenance.shaping ?? []).concat(shaping),
      },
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
