import type { DataFrame } from '../../batch/data-frame.js';
import { is, isObject, Mandatory, Optional, parseOptions, rule } from '../../support/options.js';
import { attachTarget, writeTo } from '../target.js';
import { FolderTarget, type FileWriteResult } from './folder-target.js';
import { parseLevels, type PartitionEntry } from './partitions.js';
import { openStorage } from './storage/index.js';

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
  @Optional(
    rule(
      'a list of fields or of { name, field, unit }',
      (value) => Array.isArray(value) && [...value].every((entry) => is.text.test(entry) || isObject(entry)),
    ),
  )
  partitionBy?: readonly PartitionEntry[];

  /** For a path on S3: the AWS SDK's client, which stays open, or its settings. By default the SDK's environment applies. */
  @Optional(is.object)
  s3?: object | undefined;
}

/** Streams frames into a folder. A file appears whole or not at all. */
export class FileDFWriter {
  /** The folder, as an absolute path or a URL. */
  readonly path: string;
  readonly format: FileDFWriterOptions['format'];
  readonly #target: FolderTarget;

  constructor(options: FileDFWriterOptions) {
    const given = parseOptions(FileDFWriterOptions, options, 'FileDFWriter', { secret: ['s3'] });
    const { path, format, ifExists, partitionBy = [], s3 } = given;
    const storage = openStorage(path, s3);
    this.path = storage.location;
    this.format = format;
    this.#target = attachTarget(
      this,
      new FolderTarget(storage, format, { ifExists, partitionBy: parseLevels(partitionBy) }),
    );
  }

  /** Reads the frame to its end, and returns when its files are synced. It first removes the files of a failed earlier run. */
  async run(frame: DataFrame): Promise<FileWriteResult> {
    return writeTo(this.#target, frame, 'FileDFWriter.run()');
  }
}
