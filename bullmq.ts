export { runDistributed } from './src/bullmq/coordinator.js';
export type { DistributedOptions, DistributedResult } from './src/bullmq/options.js';
export { startWorker, type PartitionWorker, type WorkerJob, type WorkerOptions } from './src/bullmq/worker.js';
