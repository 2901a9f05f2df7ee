import { mkdir, open, rename, rm, type FileHandle } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { checkFrame, DataFrame } from '../../batch/data-frame.js';
import { asActivity } from '../../block/activity.js';
import { newRunId } from '../../block/delivery.js';
import { scopes } from '../../block/scope.js';
import type { Schema } from '../../schema/schema.js';
import { TidemarkError, WriteError } from '../../support/errors.js';
import { absolutePath, syncFolder } from '../../support/files.js';
import { is, Mandatory, parseOptions } from '../../support/options.js';
import { messageOf, printable } from '../../support/text.js';
import type { FileEncoder } from './formats/encoder.js';
import { RunMarker, sweepOldDrafts } from './run-marker.js';

export class FileDFWriterOptions {
  /** The folder. It is created if it does not exist. */
  @Mandatory(is.text)
  path!: string;

  /** `jsonl` is Extended JSON, a row a line. `arrow` is the IPC file format, and needs `apache-arrow`. */
  @Mandatory(is.oneOf('parquet', 'jsonl', 'arrow'))
  format!: 'parquet' | 'jsonl' | 'arrow';
}

/** What a write to a folder did. */
export interface FileWriteResult {
  readonly rows: number;
  /** The absolute paths of the new files. An empty frame makes none. */
  readonly files: readonly string[];
}

/** Loaded on demand, so that importing tidemark does not pay for them. */
const ENCODERS: Record<FileDFWriterOptions['format'], (schema: Schema) => Promise<FileEncoder>> = {
  parquet: async (schema) => (await import('./formats/parquet.js')).parquetEncoder(schema),
  jsonl: async () => (await import('./formats/jsonl.js')).jsonlEncoder(),
  arrow: async (schema) => (await import('./formats/arrow.js')).arrowEncoder(schema),
};

/** Streams frames into a folder, a file for each. A file appears whole or not at all. */
export class FileDFWriter {
  /** The folder, as an absolute path. */
  readonly path: string;
  readonly format: FileDFWriterOptions['format'];

  constructor(options: FileDFWriterOptions) {
    const { path, format } = parseOptions(FileDFWriterOptions, options, 'FileDFWriter');
    this.path = absolutePath(path);
    this.format = format;
  }

  /** Reads the frame to its end, and returns when its file is synced. It first removes the files of a failed earlier run. */
  async run(frame: DataFrame): Promise<FileWriteResult> {
    return asActivity(`a write to ${this.path}`, frame instanceof DataFrame ? frame.origin : undefined, async () => {
      checkFrame(frame, 'FileDFWriter.run()');
      const encoder = await ENCODERS[this.format](frame.schema);
      const delivery = frame.provenance?.delivery ?? scopes.getStore()?.soleDelivery();
      const name = `part-${delivery?.nextPart() ?? `${newRunId()}-0`}.${this.format}`;
      await this.#onDisk(async () => {
        if (await mkdir(this.path, { recursive: true })) await syncFolder(dirname(this.path));
        await sweepOldDrafts(this.path);
        if (delivery?.markKey !== undefined)
          await RunMarker.place(this.path, delivery, (cause) => this.#failure(cause));
      });
      return this.#write(frame, encoder, name);
    });
  }

  async #write(frame: DataFrame, encoder: FileEncoder, name: string): Promise<FileWriteResult> {
    const [draft, path] = [join(this.path, `_${name}.${newRunId()}.tmp`), join(this.path, name)];
    let file: FileHandle | undefined;
    let rows = 0;
    const append = (chunks: readonly Uint8Array[]): Promise<void> =>
      this.#onDisk(async () => {
        file ??= await open(draft, 'ax');
        await file.appendFile(chunks.length === 1 ? chunks[0] : Buffer.concat(chunks));
      });
    try {
      for await (const batch of frame.fullBatches()) {
        await append(encoder.encode(batch));
        rows += batch.numRows;
      }
      if (rows === 0) return { rows, files: [] };
      await append(encoder.finish());
      await this.#onDisk(async () => {
        await file!.sync();
        await file!.close();
        await rename(draft, path);
        await syncFolder(this.path);
      });
      return { rows, files: [path] };
    } finally {
      // The failure that led here is the one to report.
      await file?.close().catch(() => {});
      await rm(draft, { force: true }).catch(() => {});
    }
  }

  async #onDisk(work: () => Promise<void>): Promise<void> {
    await work().catch((cause) => Promise.reject(this.#failure(cause)));
  }

  #failure(cause: unknown): Error {
    if (cause instanceof TidemarkError) return cause;
    const remedy =
      'Check that the disk has room and that the path is a folder that this user may write to, and run the job again.';
    return new WriteError(`Cannot write to ${printable(this.path)}: ${messageOf(cause)}. ${remedy}`, {
      target: this.path,
      written: 0,
      cause,
    });
  }
}
