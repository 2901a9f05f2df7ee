import { is, isObject, Mandatory, Optional, rule, specOf } from '../../support/options.js';
import { list } from '../../support/spec.js';
import { PartitionLevel, type PartitionEntry } from './partitions.js';
import { S3_SETTINGS } from './storage/s3-settings.js';

export const isPartitionList = rule(
  'a list of fields or of { name, field, unit }',
  (value) => Array.isArray(value) && [...value].every((entry) => is.text.test(entry) || isObject(entry)),
  list({ ...specOf(PartitionLevel), type: ['object', 'string'] }),
);

export class FileDFWriterOptions {
  /** The folder, on this machine or as `s3://bucket/prefix`. It is created if it does not exist. */
  @Mandatory(is.text)
  path!: string;

  /** `jsonl` is Extended JSON, a row a line. `arrow` is the IPC file format, and needs `apache-arrow`. */
  @Mandatory(is.oneOf('parquet', 'jsonl', 'arrow'))
  format!: 'parquet' | 'jsonl' | 'arrow';

  /** What to do when the folder has files of rows. `overwrite` removes tidemark's own, once the new ones are whole. */
  @Optional(is.oneOf('append', 'error', 'ignore', 'overwrite'))
  ifExists?: 'append' | 'error' | 'ignore' | 'overwrite';

  /** Hive folders such as `status=paid/day=2024-03-01/`, a level for each entry. */
  @Optional(isPartitionList)
  partitionBy?: readonly PartitionEntry[];

  /** For a path on S3: the AWS SDK's client, which stays open, or its settings. By default the SDK's environment applies. */
  @Optional(is.object, S3_SETTINGS)
  s3?: object | undefined;
}
