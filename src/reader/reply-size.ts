import { MIB } from '../support/limits.js';
import type { ReadOptionRules } from './options.js';

/**
 * V8 frees a buffer cheaply only if it dies young, and replies of this size do. Documents of 2 kB are read about 30%
 * sooner than in replies of 16 MiB, in half the memory.
 */
const QUICK_BYTES = 2 * MIB;

/**
 * How many documents to ask for at a time, given their size as they are sent. A reply becomes at least one batch.
 * With `wantsFullBatches`, batches reach their limits even where smaller ones are faster.
 */
export function replySize(
  options: ReadOptionRules,
  averageSize: number,
  partitions: number,
  wantsFullBatches: boolean | undefined,
): number {
  const { batchSize, maxBatchBytes, concurrency, setsBatchLimits } = options;
  // Each open partition holds two replies, and all share one budget.
  const budget = Math.min(maxBatchBytes, (2 * maxBatchBytes) / Math.min(concurrency, partitions));
  const staysFull = wantsFullBatches || setsBatchLimits || batchSize * averageSize <= 2 * QUICK_BYTES;
  const bytes = staysFull ? budget : Math.min(budget, QUICK_BYTES);
  return Math.max(1, Math.min(batchSize, Math.floor(bytes / averageSize)));
}
