import type { DataFrame } from '../batch/data-frame.js';
import { ConfigError } from '../support/errors.js';
import { defaultLog } from '../support/logger.js';
import { is, isObject, keysOf, Mandatory, parseOptions } from '../support/options.js';
import { CompactOptions, type CompactResult } from '../targets/compactor.js';
import { deltaDestination } from '../targets/delta/destination.js';
import { DeltaWriterOptions, type DeltaWriteResult } from '../targets/delta/options.js';
import { WriteDriver } from '../targets/driver/write-driver.js';
import { FolderDestination, type FileWriteResult } from '../targets/files/folder-destination.js';
import { FileDFWriterOptions } from '../targets/files/options.js';
import { parseLevels } from '../targets/files/partitions.js';
import { openStorage } from '../targets/files/storage/index.js';
import { attachTarget, writeTo, type Target } from '../targets/target.js';

type AnyOptions = FileDFWriterOptions | DeltaWriterOptions;

/** Its message for a wrong format names all that there are. */
class PlainOptions extends FileDFWriterOptions {
  @Mandatory(is.oneOf('parquet', 'jsonl', 'arrow', 'delta'))
  override format: FileDFWriterOptions['format'] = undefined!;
}

function parse(options: unknown): AnyOptions {
  const secret = ['s3'];
  if (isObject(options) && options.format === 'delta')
    return parseOptions(DeltaWriterOptions, options, 'FileDFWriter', { secret });
  const refused = Object.fromEntries(
    Object.keys(keysOf(DeltaWriterOptions)).map((name) => [name, 'It is for the format "delta".']),
  );
  return parseOptions(PlainOptions, options, 'FileDFWriter', { secret, refused });
}

/** Streams frames into a folder of files, or into a Delta Lake table. A file or a commit appears whole or not at all. */
export class FileDFWriter<Format extends AnyOptions['format'] = FileDFWriterOptions['format']> {
  /** The folder, as an absolute path or a URL. */
  readonly path: string;
  readonly format: Format;
  readonly #target: Target<FileWriteResult>;

  // The first form gives all writers of plain files one type.
  constructor(options: FileDFWriterOptions);
  constructor(options: AnyOptions & { readonly format: Format });
  constructor(options: AnyOptions) {
    const given = parse(options);
    const storage = openStorage(given.path, given.s3);
    this.path = storage.location;
    this.format = given.format as Format;
    if (given.format === 'delta') {
      this.#target = attachTarget(this, new WriteDriver(deltaDestination(storage, given)));
    } else {
      const rules = { ifExists: given.ifExists, partitionBy: parseLevels(given.partitionBy ?? []) };
      this.#target = attachTarget(this, new WriteDriver(new FolderDestination(storage, given.format, rules)));
    }
  }

  /** Reads the frame to its end, and returns when its files are synced. It first removes the files of a failed earlier run. */
  run(frame: DataFrame): Promise<Format extends 'delta' ? DeltaWriteResult : FileWriteResult>;
  async run(frame: DataFrame): Promise<FileWriteResult> {
    return writeTo(this.#target, frame, 'FileDFWriter.run()');
  }

  /** Merges a Delta table's small files now, and removes those that have been unused for the `retention`. */
  async compact(options?: CompactOptions): Promise<CompactResult> {
    const given = parseOptions(CompactOptions, options, 'FileDFWriter.compact()');
    const { compactor } = this.#target;
    if (compactor) return compactor.compact(given, defaultLog);
    throw new ConfigError(
      'FileDFWriter.compact(): plain files cannot be compacted or purged. Use the format "delta".',
      {
        reason: 'cannotCompact',
      },
    );
  }
}
