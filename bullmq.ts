export { runDistributed, type DistributedOptions, type DistributedResult } from './src/bullmq/coordinator.js';
export { startWorker, type PartitionWorker, type WorkerJob, type WorkerOptions } from './src/bullmq/worker.js';
