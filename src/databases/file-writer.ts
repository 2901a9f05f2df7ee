import type { DataFrame } from '../batch/data-frame.js';
import { parseOptions } from '../support/options.js';
import { WriteDriver } from '../targets/driver/write-driver.js';
import { FolderDestination, type FileWriteResult } from '../targets/files/folder-destination.js';
import { FileDFWriterOptions } from '../targets/files/options.js';
import { parseLevels } from '../targets/files/partitions.js';
import { openStorage } from '../targets/files/storage/index.js';
import { attachTarget, writeTo, type Target } from '../targets/target.js';

/** Streams frames into a folder. A file appears whole or not at all. */
export class FileDFWriter {
  /** The folder, as an absolute path or a URL. */
  readonly path: string;
  readonly format: FileDFWriterOptions['format'];
  readonly #target: Target<FileWriteResult>;

  constructor(options: FileDFWriterOptions) {
    const given = parseOptions(FileDFWriterOptions, options, 'FileDFWriter', { secret: ['s3'] });
    const { path, format, ifExists, partitionBy = [], s3 } = given;
    const storage = openStorage(path, s3);
    this.path = storage.location;
    this.format = format;
    const rules = { ifExists, partitionBy: parseLevels(partitionBy) };
    this.#target = attachTarget(this, new WriteDriver(new FolderDestination(storage, format, rules)));
  }

  /** Reads the frame to its end, and returns when its files are synced. It first removes the files of a failed earlier run. */
  async run(frame: DataFrame): Promise<FileWriteResult> {
    return writeTo(this.#target, frame, 'FileDFWriter.run()');
  }
}
