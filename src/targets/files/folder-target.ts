import { access, constants, mkdir, open, rename, rm, stat, type FileHandle } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { DataFrame } from '../../batch/data-frame.js';
import { newRunId } from '../../block/delivery.js';
import { scopes } from '../../block/scope.js';
import type { Schema } from '../../schema/schema.js';
import { TidemarkError, WriteError } from '../../support/errors.js';
import { hasCode, syncFolder } from '../../support/files.js';
import { messageOf, printable } from '../../support/text.js';
import type { Target } from '../target.js';
import type { FileEncoder } from './formats/encoder.js';
import { ENCODERS, type Format } from './formats/index.js';
import { RunMarker, sweepOldDrafts } from './run-marker.js';

/** What a write to a folder did. */
export interface FileWriteResult {
  readonly rows: number;
  /** The absolute paths of the new files. An empty frame makes none. */
  readonly files: readonly string[];
}

/** A folder, which gets a file for each frame. */
export class FolderTarget implements Target<FileWriteResult> {
  constructor(
    readonly name: string,
    private readonly format: Format,
  ) {}

  async check(schema: Schema): Promise<{ exists: boolean }> {
    await ENCODERS[this.format](schema);
    let nearest = this.name;
    await this.#onDisk(async () => {
      while (
        await stat(nearest).then(
          () => false,
          (error) => hasCode(error, 'ENOENT'),
        )
      )
        nearest = dirname(nearest);
      await access(join(nearest, '/'), constants.W_OK | constants.X_OK);
    });
    return { exists: nearest === this.name };
  }

  async write(frame: DataFrame): Promise<FileWriteResult> {
    const encoder = await ENCODERS[this.format](frame.schema);
    const delivery = frame.provenance?.delivery ?? scopes.getStore()?.soleDelivery();
    const name = `part-${delivery?.nextPart() ?? `${newRunId()}-0`}.${this.format}`;
    await this.#onDisk(async () => {
      if (await mkdir(this.name, { recursive: true })) await syncFolder(dirname(this.name));
      await sweepOldDrafts(this.name);
      if (delivery?.markKey !== undefined) await RunMarker.place(this.name, delivery, (cause) => this.#failure(cause));
    });
    return this.#write(frame, encoder, name);
  }

  async #write(frame: DataFrame, encoder: FileEncoder, name: string): Promise<FileWriteResult> {
    const [draft, path] = [join(this.name, `_${name}.${newRunId()}.tmp`), join(this.name, name)];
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
        await syncFolder(this.name);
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
    return new WriteError(`Cannot write to ${printable(this.name)}: ${messageOf(cause)}. ${remedy}`, {
      target: this.name,
      written: 0,
      cause,
    });
  }
}
