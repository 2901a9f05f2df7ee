import { beginActivity } from '../block/activity.js';
import type { Schema } from '../schema/schema.js';
import { ConfigError } from '../support/errors.js';
import { show } from '../support/text.js';
import { newStats, type FrameSource } from './frame-source.js';
import type { RecordBatch } from './record-batch.js';
import { RowCollector } from './row-collector.js';

const ROWS_PER_BATCH = 1024;

/** The source of `DataFrame.from`. */
export function rowsSource<Row>(
  rows: Iterable<unknown> | AsyncIterable<unknown>,
  schema: Schema<Row>,
): FrameSource<Row> {
  if (typeof rows !== 'object' || rows === null || !(Symbol.iterator in rows || Symbol.asyncIterator in rows)) {
    throw new ConfigError(`DataFrame.from needs an array or another iterable of rows, not ${show(rows)}.`);
  }
  const stats = newStats();
  // Iterators, cursors and streams would give nothing the second time, which would pass for an empty frame.
  const isOneShot = ['next', 'pipe', 'getReader'].some((method) => method in rows);
  let hasBeenRead = false;

  async function* batches(size: number, onLastBatch: () => void): AsyncGenerator<RecordBatch<Row>> {
    if (isOneShot && hasBeenRead) {
      throw new ConfigError(
        'DataFrame.from: the iterator has been read already, and cannot start again. Pass an array, or make a frame for each read.',
      );
    }
    hasBeenRead = true;
    stats.rows = 0;
    const collector = new RowCollector(schema, 'DataFrame.from');
    const fills = (row: unknown): boolean => {
      collector.add(row);
      stats.rows++;
      return collector.size >= size;
    };
    // Awaiting each row of an array would cost as much as checking it.
    if (Symbol.asyncIterator in rows) {
      for await (const row of rows) if (fills(row)) yield collector.flush();
      onLastBatch();
    } else {
      for (const row of rows) if (fills(row)) yield collector.flush();
    }
    if (collector.size > 0) yield collector.flush();
  }

  return {
    schema,
    window: {},
    stats,
    async *read({ wanted = Infinity, isLook }) {
      const activity = beginActivity('a read of DataFrame.from');
      // The rows may come from a reader's frame, which counts as delivered once they have all been taken from it.
      let outcome: 'done' | 'failed' = 'done';
      try {
        yield* batches(Math.min(wanted, ROWS_PER_BATCH), () => (outcome = 'failed'));
        if (!isLook) outcome = 'done';
      } catch (error) {
        outcome = 'failed';
        throw error;
      } finally {
        activity.state = outcome;
      }
    },
  };
}
