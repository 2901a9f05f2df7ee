import type { Scope } from '../hwm/scope.js';
import type { Window } from '../hwm/window.js';
import { checkSchema, type Schema } from '../schema/schema.js';
import { ConfigError } from '../support/errors.js';
import { show } from '../support/text.js';
import type { RecordBatch } from './record-batch.js';
import { RowCollector } from './row-collector.js';

/** What the latest read of a frame has seen so far. */
export interface FrameStats {
  readonly rows: number;
  /** The size of the documents that the server sent. */
  readonly bytes: number;
  /** Documents that did not fit the schema, in a lenient mode. */
  readonly malformed: number;
  /** Documents that the mark cannot place, and that were left out. */
  readonly strays: number;
}

export type Counters = { -readonly [Name in keyof FrameStats]: number };

export function newCounters(): Counters {
  return { rows: 0, bytes: 0, malformed: 0, strays: 0 };
}

export interface FrameSource<Row> {
  readonly schema: Schema<Row>;
  readonly window: Window;
  readonly stats: FrameStats;
  /** The block that the frame was made in. */
  readonly origin?: Scope;
  read(): AsyncIterable<RecordBatch<Row>>;
}

const ROWS_PER_BATCH = 4096;

/** A lazy stream of typed record batches. Each read of a reader's frame queries the same window again. */
export class DataFrame<Row = unknown> implements AsyncIterable<RecordBatch<Row>> {
  readonly schema: Schema<Row>;
  /** The part of the mark's field that the frame covers. Both ends are missing for a snapshot. */
  readonly window: Window;
  readonly stats: FrameStats;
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

  /** A frame of your own rows. They are checked against the schema as the frame is read. */
  static from<Row>(rows: Iterable<NoInfer<Row>> | AsyncIterable<NoInfer<Row>>, schema: Schema<Row>): DataFrame<Row> {
    checkSchema(schema, 'DataFrame.from');
    if (typeof rows !== 'object' || rows === null || !(Symbol.iterator in rows || Symbol.asyncIterator in rows)) {
      throw new ConfigError(`DataFrame.from needs an array or another iterable of rows, not ${show(rows)}.`);
    }
    const stats = newCounters();
    // Iterators, cursors and streams would give nothing the second time, which would pass for an empty frame.
    const isOneShot = ['next', 'pipe', 'getReader'].some((method) => method in rows);
    let hasBeenRead = false;
    return new DataFrame({
      schema,
      window: {},
      stats,
      async *read() {
        if (isOneShot && hasBeenRead) {
          throw new ConfigError(
            'DataFrame.from: the iterator has been read already, and cannot start again. Pass an array, or make a frame for each read.',
          );
        }
        hasBeenRead = true;
        const collector = new RowCollector(schema, 'DataFrame.from');
        stats.rows = 0;
        for await (const row of rows) {
          collector.add(row);
          stats.rows++;
          if (collector.size === ROWS_PER_BATCH) yield collector.flush();
        }
        if (collector.size > 0) yield collector.flush();
      },
    });
  }

  /** Reads the batches. Leaving the loop early closes the cursors. */
  [Symbol.asyncIterator](): AsyncIterator<RecordBatch<Row>> {
    return this.#source.read()[Symbol.asyncIterator]();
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
}
