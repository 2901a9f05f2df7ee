import { hash } from 'node:crypto';
import type { DataFrame } from '../../batch/data-frame.js';
import type { RecordBatch } from '../../batch/record-batch.js';
import { newRunId, type Delivery } from '../../block/delivery.js';
import { scopes } from '../../block/scope.js';
import type { Schema } from '../../schema/schema.js';
import { beginChangeWrite, type TargetFacts } from '../change-write.js';
import type { ReadFrom, Target } from '../target.js';
import type { FileEncoder } from './formats/encoder.js';
import { ENCODERS, type Format } from './formats/index.js';
import { RunMarker } from './run-marker.js';
import type { Storage } from './storage/storage.js';
import { VersionedRows } from './versioned-rows.js';
import { isVersioned, takeVersion, versionSuffix } from './versions.js';

/** What a write to a folder did. */
export interface FileWriteResult {
  readonly rows: number;
  /** For a window of a change mark: the rows written with `_deleted`, which `rows` leaves out. */
  readonly deleted?: number;
  /** The absolute paths of the new files. An empty frame makes none. */
  readonly files: readonly string[];
}

function joined(chunks: readonly Uint8Array[]): Uint8Array {
  return chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
}

const FOR_PEOPLE = /^(readme|license)\b|\.(md|txt|sql|ya?ml|log)$/i;

/** Users compact folders, into any format, so a file counts unless it is a note or a window of another target. */
function mayHoldRows(file: string, format: Format): boolean {
  return isVersioned(file) ? file.endsWith(`.${format}`) : !FOR_PEOPLE.test(file);
}

/** A folder, which gets a file for each frame. */
export class FolderTarget implements Target<FileWriteResult> {
  readonly name: string;
  private readonly identity: string;

  constructor(
    private readonly storage: Storage,
    private readonly format: Format,
  ) {
    this.name = storage.location;
    this.identity = hash('sha256', `${format} ${this.name}`).slice(0, 16);
  }

  async check(schema: Schema, _from?: ReadFrom, followsChanges: boolean = false): Promise<{ exists: boolean }> {
    const { name, format } = this;
    await ENCODERS[format](followsChanges ? new VersionedRows(schema, format, name).schema : schema);
    return this.storage.check().catch(this.#fail);
  }

  async describe(delivery: Delivery | undefined): Promise<TargetFacts> {
    const { name, format, identity } = this;
    const storage = this.storage.withNotesApart();
    return {
      name,
      place: format,
      identity: (await storage.hasData((file) => mayHoldRows(file, format)).catch(this.#fail)) ? identity : undefined,
      remedy: 'a copy into an empty folder, after "tidemark hwm reset"',
      hasRows: () => (delivery ? RunMarker.hasOtherData(storage, delivery) : storage.hasData()).catch(this.#fail),
    };
  }

  async write(frame: DataFrame): Promise<FileWriteResult> {
    const delivery = frame.provenance?.delivery ?? scopes.getStore()?.soleDelivery();
    if (frame.changes) return this.writeChanges(frame, delivery);
    const encoder = await ENCODERS[this.format](frame.schema);
    const stem = await this.begin(this.storage, delivery);
    return this.writeFile(this.storage, stem, encoder, frame.fullBatches());
  }

  private async writeChanges(frame: DataFrame, delivery: Delivery | undefined): Promise<FileWriteResult> {
    const { name, format } = this;
    // A follower makes many files, and must not list them for each window.
    const storage = this.storage.withNotesApart();
    frame.changes!.requireIds();
    const rows = new VersionedRows(frame.schema, format, name);
    const encoder = await ENCODERS[format](rows.schema);
    const change = (await beginChangeWrite(frame, {}, await this.describe(delivery)))!;
    const stem = await this.begin(storage, delivery);
    const { isEmpty, facts } = frame.changes!.window;
    // Before the read, so that a writer that is held up cannot give old rows a newer version.
    const version = isEmpty ? 0n : await takeVersion(storage, facts.source.connection).catch(this.#fail);
    const batches = rows.batches(frame, change, version);
    const written = await this.writeFile(storage, stem + versionSuffix(version), encoder, batches);
    if (written.rows > 0) change.noteFilled(this.identity);
    return { rows: written.rows - rows.deleted, deleted: rows.deleted, files: written.files };
  }

  /** Readies the folder, and gives the start of the new file's name. */
  private async begin(storage: Storage, delivery: Delivery | undefined): Promise<string> {
    const stem = `part-${delivery?.nextPart() ?? `${newRunId()}-0`}`;
    await storage.prepare().catch(this.#fail);
    if (delivery?.markKey !== undefined) await RunMarker.place(storage, delivery).catch(this.#fail);
    return stem;
  }

  private async writeFile(
    storage: Storage,
    stem: string,
    encoder: FileEncoder,
    batches: AsyncIterable<RecordBatch>,
  ): Promise<FileWriteResult> {
    const name = `${stem}.${this.format}`;
    let rows = 0;
    async function* chunks(): AsyncGenerator<Uint8Array> {
      for await (const batch of batches) {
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
