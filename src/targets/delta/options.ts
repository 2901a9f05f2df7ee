import { DURATION_FORMS, millisecondsOf } from '../../support/duration.js';
import { is, Mandatory, Optional, rule } from '../../support/options.js';
import { text } from '../../support/spec.js';
import type { FileWriteResult } from '../files/folder-destination.js';
import { isPartitionList } from '../files/options.js';
import type { PartitionEntry } from '../files/partitions.js';
import { S3_SETTINGS } from '../files/storage/s3-settings.js';
import type { OnDelete } from '../options.js';

export const DEFAULT_RETENTION = '7d';

/** What a write to a Delta table did. `rows` is the sum of `inserted` and `updated`. */
export interface DeltaWriteResult extends FileWriteResult {
  readonly inserted: number;
  /** Rows that replaced one with their `_id`, whether or not they differed from it. */
  readonly updated: number;
}

/** The options of a `FileDFWriter` that keeps a Delta Lake table. */
export class DeltaWriterOptions {
  /** The table's folder, on this machine or as `s3://bucket/prefix`. It is created if it does not exist. */
  @Mandatory(is.text)
  path!: string;

  @Mandatory(is.oneOf('delta'))
  format!: 'delta';

  /** What to do when the table exists. `overwrite` replaces its rows and its columns in one commit. */
  @Optional(is.oneOf('append', 'error', 'ignore', 'overwrite'))
  ifExists?: 'append' | 'error' | 'ignore' | 'overwrite';

  /** The table's partition columns. */
  @Optional(isPartitionList)
  partitionBy?: readonly PartitionEntry[];

  /** Under `ChangeStreamStrategy`, what becomes of a row whose document is gone. `mark` sets its `_deletedAt`. */
  @Optional(is.oneOf('delete', 'mark', 'ignore'))
  onDelete?: OnDelete;

  /** With `false`, a file that loses rows is written again. That is slower, but suits readers without deletion vectors. */
  @Optional(is.boolean)
  deletionVectors?: boolean;

  /** How long a file that the table no longer needs is kept for running queries, such as `12h`. By default `7d`. */
  @Optional(rule(DURATION_FORMS, (value) => typeof value === 'string' && millisecondsOf(value) !== undefined, text))
  retention?: string;

  /** For a path on S3: the AWS SDK's client, which stays open, or its settings. By default the SDK's environment applies. */
  @Optional(is.object, S3_SETTINGS)
  s3?: object | undefined;
}
