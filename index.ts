export {
  Binary,
  BSONRegExp,
  BSONSymbol,
  Code,
  DBRef,
  Decimal128,
  Double,
  Int32,
  Long,
  MaxKey,
  MinKey,
  ObjectId,
  Timestamp,
  UUID,
} from 'mongodb';
export { FileHWMStore, type FileHWMStoreOptions } from './hwm-store/file-store.js';
export { importOnetlHWMs } from './hwm-store/import-onetl.js';
export { MemoryHWMStore } from './hwm-store/memory-store.js';
export { MongoHWMStore, type MongoHWMStoreOptions } from './hwm-store/mongo-store.js';
export type { HWMLease, HWMRecord, HWMStore } from './hwm-store/store.js';
export type { Job } from './jobs/job-api.js';
export { loadJob } from './jobs/load-job.js';
export type { JobEvent } from './jobs/monitor/events.js';
export type {
  FollowProgress,
  JobCompactOptions,
  JobFollowOptions,
  JobOptions,
  JobProgress,
  JobResyncOptions,
  JobVerifyOptions,
  JobVerifyProgress,
  RunOptions,
  StatusOptions,
} from './jobs/options.js';
export type {
  FollowResult,
  JobResult,
  StreamCompaction,
  StreamPlan,
  StreamResult,
  StreamStatus,
  StreamVerdict,
} from './jobs/results.js';
export { DataFrame, type RowInput } from './src/batch/data-frame.js';
export type { FrameStats } from './src/batch/frame-source.js';
export type { BatchColumn, RecordBatch } from './src/batch/record-batch.js';
export { DBWriter, type DBWriterOptions } from './src/databases/db-writer.js';
export { MongoDB, type PipelineOptions } from './src/databases/mongodb.js';
export { FileDFWriter } from './src/databases/file-writer.js';
export type { DeltaWriteResult, DeltaWriterOptions } from './src/targets/delta/options.js';
export type { FileDFWriterOptions } from './src/targets/files/options.js';
export type { FileWriteResult } from './src/targets/files/folder-destination.js';
export type { PartitionEntry } from './src/targets/files/partitions.js';
export type { HWM, HWMEdge, HWMInput } from './src/hwm/hwm.js';
export type { HWMOptions } from './src/hwm/options.js';
export type { MarkType, MarkValue } from './src/hwm/value.js';
export type { Bound, Window } from './src/hwm/window.js';
export type { MongoDBOptions } from './src/mongodb/settings.js';
export { PaginateByCountPartitioner, PaginateBySizePartitioner } from './src/partition/paginate.js';
export type { Partition, PartitionContext, Partitioner } from './src/partition/partitioner.js';
export { SamplePartitioner } from './src/partition/sample.js';
export { ShardedPartitioner } from './src/partition/sharded.js';
export { SinglePartitioner } from './src/partition/single.js';
export { SplitVectorPartitioner } from './src/partition/split-vector.js';
export { DBReader } from './src/reader/db-reader.js';
export type { ReadPlan } from './src/reader/explain.js';
export type { InferOptions } from './src/reader/infer-schema.js';
export type { Malformed, ReadOptions, ReadProgress } from './src/reader/options.js';
export type { DBReaderOptions } from './src/reader/settings.js';
export { Column, schemaOf } from './src/schema/column.js';
export type { DataType, Row } from './src/schema/data-type.js';
export { parseSchema } from './src/schema/parse-schema.js';
export type { Schema } from './src/schema/schema.js';
export { t } from './src/schema/t.js';
export { fromSparkConf, type SparkConf } from './src/spark/from-spark-conf.js';
export {
  ConfigError,
  ConnectionError,
  HWMConflictError,
  HWMError,
  NoDataError,
  SchemaMismatchError,
  StrategyError,
  TidemarkError,
  WriteError,
} from './src/support/errors.js';
export type { Logger } from './src/support/logger.js';
export type { CompactOptions, CompactResult } from './src/targets/compactor.js';
export type { WriteOptions } from './src/targets/mongodb/options.js';
export type { WriteResult } from './src/targets/options.js';
export type { VerifyOptions } from './src/verify/options.js';
export type { VerifyExample, VerifyProgress, VerifyResult } from './src/verify/result.js';
export { verify } from './src/verify/verify.js';
export { BatchStrategy } from './strategies/batch-strategy.js';
export type { ChangeStreamOptions, FollowOptions } from './strategies/changes/options.js';
export { ChangeStreamStrategy } from './strategies/change-stream.js';
export { IncrementalBatchStrategy, type IncrementalBatchOptions } from './strategies/incremental-batch.js';
export { IncrementalStrategy } from './strategies/incremental.js';
export type { IncrementalOptions, StrategyOptions } from './strategies/options.js';
export type { WindowContext } from './strategies/plan.js';
export { SnapshotBatchStrategy, type SnapshotBatchOptions } from './strategies/snapshot-batch.js';
export { SnapshotStrategy } from './strategies/snapshot.js';
export { Strategy } from './strategies/strategy.js';
