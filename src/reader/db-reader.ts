import type { DataFrame } from '../batch/data-frame.js';
import { asActivity } from '../block/activity.js';
import type { Mask } from '../masks/mask.js';
import type { Schema } from '../schema/schema.js';
import { NoDataError } from '../support/errors.js';
import { rule, type Rule } from '../support/options.js';
import { printable, show } from '../support/text.js';
import { explainScan, type ReadPlan } from './explain.js';
import type { ExpressionCheck } from './expression.js';
import { Reading } from './reading.js';
import type { Scan, SchemaWatch } from './scan-types.js';
import { warnIfMissing } from './scan.js';
import { parseReaderSettings, type DBReaderOptions } from './settings.js';

const readings = new WeakMap<DBReader, Reading>();

/** Reads a collection, or the part of it that the strategy around the call assigns. */
export class DBReader<Row = unknown, Path extends string = string> {
  readonly source: string;
  readonly schema: Schema<Row>;
  readonly #reading: Reading<Row>;

  constructor(options: DBReaderOptions<Row> & ExpressionCheck<NoInfer<Row>, Path>) {
    this.#reading = new Reading(parseReaderSettings(options));
    this.source = this.#reading.collection;
    this.schema = this.#reading.schema;
    readings.set(this, this.#reading);
  }

  /** Fixes the window and gives a lazy frame of it. */
  async run(): Promise<DataFrame<Row>> {
    return this.#watched(async () => this.#reading.frameOf(await this.#reading.plan()));
  }

  /** What `run()` would do, without reading. Like `run()`, a reader with a mark needs its strategy's block. */
  async explain(): Promise<ReadPlan> {
    return this.#watched(async () => {
      const scan = await this.#reading.plan(true);
      await warnIfMissing(scan.source);
      return explainScan(scan, this.#reading.options);
    });
  }

  /** Whether `run()` would give any row, or under `ChangeStreamStrategy` whether the window has anything in it. It leaves the mark alone. */
  async hasData(): Promise<boolean> {
    return (await this.#probe()).hasData;
  }

  /** Throws a `NoDataError` if `run()` would give no row. */
  async raiseIfNoData(): Promise<void> {
    const { hasData, scan } = await this.#probe();
    if (hasData) return;
    if (scan.changes)
      throw new NoDataError(
        `${printable(this.source)} has no changes since its mark. Use hasData() where that is normal.`,
      );
    const { lower } = scan.window;
    const matching = Object.keys(this.#reading.query.filter).length > 0 ? ' that match where' : '';
    const after = lower
      ? ` with ${printable(scan.markPath!)} ${lower.inclusive ? 'from' : 'after'} ${show(lower.value)}`
      : '';
    throw new NoDataError(
      `${printable(this.source)} has no documents${matching}${after}. Check the source and the filter, or use hasData() where that is normal.`,
    );
  }

  #probe(): Promise<{ hasData: boolean; scan: Scan }> {
    return this.#watched(async () => {
      const scan = await this.#reading.plan();
      // A window of changes that gives no row still has its deletes.
      const hasData = scan.query !== undefined && (scan.changes ?? (await scan.source.first(scan.query))) !== undefined;
      if (!hasData) await warnIfMissing(scan.source);
      return { scan, hasData };
    });
  }

  #watched<Result>(work: () => Promise<Result>): Promise<Result> {
    return asActivity(`a read of ${this.source}`, undefined, work);
  }
}

/** @internal */
export function readingOf<Row>(reader: DBReader<Row>): Reading<Row> {
  return readings.get(reader) as Reading<Row>;
}

/** @internal Gives a new reader the schema that its stream has grown to. Its mark stays that of the declared one. */
export function evolveReader(reader: DBReader, schema: Schema, watch: SchemaWatch | undefined): void {
  setSchema(reader, schema);
  readingOf(reader).options.watch = watch;
}

/** @internal Makes a new reader mask each document before anything else sees it. Its mark stays that of the declared schema. */
export function maskReader(reader: DBReader, mask: Mask): void {
  readingOf(reader).options.mask = mask;
  setSchema(reader, reader.schema);
}

function setSchema(reader: DBReader, unmasked: Schema): void {
  const reading = readingOf(reader);
  reading.schema = reading.options.mask?.schemaOf(unmasked) ?? unmasked;
  Object.assign(reader, { schema: reading.schema });
}

export const isReader: Rule = rule('a DBReader', (value) => value instanceof DBReader);
