import type { DataFrame } from '../../batch/data-frame.js';
import { newRunId } from '../../block/delivery.js';
import { scopes } from '../../block/scope.js';
import type { Schema } from '../../schema/schema.js';
import type { Target } from '../target.js';
import { ENCODERS, type Format } from './formats/index.js';
import { RunMarker } from './run-marker.js';
import type { Storage } from './storage/storage.js';

/** What a write to a folder did. */
export interface FileWriteResult {
  readonly rows: number;
  /** The absolute paths of the new files. An empty frame makes none. */
  readonly files: readonly string[];
}

function joined(chunks: readonly Uint8Array[]): Uint8Array {
  return chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
}

/** A folder, which gets a file for each frame. */
export class FolderTarget implements Target<FileWriteResult> {
  readonly name: string;

  constructor(
    private readonly storage: Storage,
    private readonly format: Format,
  ) {
    this.name = storage.location;
  }

  async check(schema: Schema): Promise<{ exists: boolean }> {
    await ENCODERS[this.format](schema);
    return this.storage.check().catch(this.#fail);
  }

  async write(frame: DataFrame): Promise<FileWriteResult> {
    const { storage, format } = this;
    const encoder = await ENCODERS[format](frame.schema);
    const delivery = frame.provenance?.delivery ?? scopes.getStore()?.soleDelivery();
    const name = `part-${delivery?.nextPart() ?? `${newRunId()}-0`}.${format}`;
    await storage.prepare().catch(this.#fail);
    if (delivery?.markKey !== undefined) await RunMarker.place(storage, delivery).catch(this.#fail);

    let rows = 0;
    async function* chunks(): AsyncGenerator<Uint8Array> {
      for await (const batch of frame.fullBatches()) {
        if (batch.numRows > 0) yield joined(encoder.encode(batch));
        rows += batch.numRows;
      }
      if (rows > 0) yield joined(encoder.finish());
    }
    await storage.write(name, chunks());
    return { rows, files: rows > 0 ? [storage.locationOf(name)] : [] };
  }

  readonly #fail = (cause: unknown): Promise<never> => Promise.reject(this.storage.failure(cause));
}
