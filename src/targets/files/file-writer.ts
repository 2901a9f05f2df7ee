import type { DataFrame } from '../../batch/data-frame.js';
import { absolutePath } from '../../support/files.js';
import { is, Mandatory, parseOptions } from '../../support/options.js';
import { attachTarget, writeTo } from '../target.js';
import { FolderTarget, type FileWriteResult } from './folder-target.js';
import { storageAt } from './storage/index.js';

export class FileDFWriterOptions {
  /** The folder. It is created if it does not exist. */
  @Mandatory(is.text)
  path!: string;

  /** `jsonl` is Extended JSON, a row a line. `arrow` is the IPC file format, and needs `apache-arrow`. */
  @Mandatory(is.oneOf('parquet', 'jsonl', 'arrow'))
  format!: 'parquet' | 'jsonl' | 'arrow';
}

/** Streams frames into a folder, a file for each. A file appears whole or not at all. */
export class FileDFWriter {
  /** The folder, as an absolute path. */
  readonly path: string;
  readonly format: FileDFWriterOptions['format'];
  readonly #target: FolderTarget;

  constructor(options: FileDFWriterOptions) {
    const { path, format } = parseOptions(FileDFWriterOptions, options, 'FileDFWriter');
    this.path = absolutePath(path);
    this.format = format;
    this.#target = attachTarget(this, new FolderTarget(storageAt(this.path), format));
  }

  /** Reads the frame to its end, and returns when its file is synced. It first removes the files of a failed earlier run. */
  async run(frame: DataFrame): Promise<FileWriteResult> {
    return writeTo(this.#target, frame, 'FileDFWriter.run()');
  }
}
