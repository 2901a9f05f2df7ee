import { hash } from 'node:crypto';
import type { DataFrame } from '../../batch/data-frame.js';
import { newRunId, type Delivery } from '../../block/delivery.js';
import { scopes } from '../../block/scope.js';
import type { Schema } from '../../schema/schema.js';
import { WriteError } from '../../support/errors.js';
import { MIB } from '../../support/limits.js';
import { defaultLog, type Log } from '../../support/logger.js';
import { printable } from '../../support/text.js';
import { beginChangeWrite, checkChangeRules, type TargetFacts } from '../change-write.js';
import { checkIfExists } from '../if-exists.js';
import { refuseMissingSource } from '../origin.js';
import type { ReadFrom, Target } from '../target.js';
import { warningOnce } from '../warning-once.js';
import { loggerOf, planAppend, planOverwrite } from './earlier-files.js';
import { FileSet } from './file-set.js';
import { Advisor } from './advice/advisor.js';
import type { FileEncoder } from './formats/encoder.js';
import { batchesFor, ENCODERS, type Format } from './formats/index.js';
import { isNote } from './own-files.js';
import { Partitioner, type PartitionLevel } from './partitions.js';
import { placeJobMarker } from './job-marker.js';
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

export interface FolderRules {
  readonly ifExists?: 'append' | 'error' | 'ignore' | 'overwrite';
  readonly partitionBy?: readonly PartitionLevel[];
  /** The size at which a file is closed and the next begun. */
  readonly fileBytes?: number;
}

const FILE_BYTES = 512 * MIB;

/** Users compact folders, into any format, so a file counts unless it is a note or a window of another target. */
function mayHoldRows(file: string, format: Format): boolean {
  return isVersioned(file) ? file.endsWith(`.${format}`) : !isNote(file);
}

/** A folder, which gets new files for each frame. */
export class FolderTarget implements Target<FileWriteResult> {
  readonly name: string;
  private readonly identity: string;
  private readonly advisor: Advisor;

  constructor(
    private readonly storage: Storage,
    private readonly format: Format,
    private readonly rules: FolderRules = {},
  ) {
    this.name = storage.location;
    this.advisor = new Advisor(storage, format, rules.partitionBy?.map(({ name }) => name) ?? []);
    this.identity = hash('sha256', `${format} ${this.name}`).slice(0, 16);
  }

  async check(schema: Schema, from?: ReadFrom, followsChanges: boolean = false): Promise<{ exists: boolean }> {
    const { name, format, rules } = this;
    if (followsChanges) checkChangeRules(rules, name);
    const stored = followsChanges ? new VersionedRows(schema, format, name) : this.partitionerFor(schema, defaultLog);
    await ENCODERS[format](stored?.schema ?? schema);
    const found = await this.storage.check().catch(this.#fail);
    if (rules.ifExists === 'error' && (await this.hasRows(undefined))) throw this.existsAlready();
    if (rules.ifExists === 'overwrite' && from) await refuseMissingSource(from, name);
    return found;
  }

  async describe(delivery: Delivery | undefined): Promise<TargetFacts> {
    const { name, format, identity } = this;
    const storage = this.storage.withNotesApart();
    return {
      name,
      place: format,
      identity: (await storage.hasData((file) => mayHoldRows(file, format)).catch(this.#fail)) ? identity : undefined,
      isRepairable: false,
      hasRows: () => (delivery ? RunMarker.hasOtherData(storage, delivery) : storage.hasData()).catch(this.#fail),
    };
  }

  async write(frame: DataFrame): Promise<FileWriteResult> {
    const delivery = frame.provenance?.delivery ?? scopes.getStore()?.soleDelivery();
    if (frame.changes) return this.writeChanges(frame, delivery);
    const { name, format, storage } = this;
    const { ifExists = 'append' } = this.rules;
    checkIfExists(ifExists, frame, name);
    const partitioner = this.partitionerFor(frame.schema, loggerOf(frame));
    const schema = partitioner?.schema ?? frame.schema;
    await ENCODERS[format](schema);
    if (ifExists === 'error' && (await this.hasRows(delivery))) throw this.existsAlready();
    if (ifExists === 'ignore' && (await this.hasRows(delivery))) return { rows: 0, files: [] };
    if (ifExists === 'overwrite' && frame.provenance) await refuseMissingSource(frame.provenance, name);

    const stem = await this.begin(storage, delivery);
    const conclude = await (
      ifExists === 'overwrite'
        ? planOverwrite(storage, format, frame, delivery, stem)
        : planAppend(storage, format, frame, stem)
    ).catch(this.#fail);
    const files = this.fileSet(storage, schema, stem);
    const batches = this.advisor.watch(frame, schema, batchesFor(format, frame), ifExists !== 'overwrite');
    const written = await this.fill(files, frame, delivery, () =>
      partitioner ? files.writePartitioned(batches, partitioner) : files.write(batches),
    );
    if (delivery?.isRemote) await files.removeEarlierAttempts(partitioner !== undefined).catch(this.#fail);
    await conclude(written.rows);
    return written;
  }

  private async writeChanges(frame: DataFrame, delivery: Delivery | undefined): Promise<FileWriteResult> {
    const { name, format } = this;
    // A follower makes many files, and must not list them for each window.
    const storage = this.storage.withNotesApart();
    checkChangeRules(this.rules, name);
    frame.changes!.requireIds();
    const rows = new VersionedRows(frame.schema, format, name);
    await ENCODERS[format](rows.schema);
    const change = (await beginChangeWrite(frame, this.rules, await this.describe(delivery)))!;
    const stem = await this.begin(storage, delivery);
    const { isEmpty, facts } = frame.changes!.window;
    // Before the read, so that a writer that is held up cannot give old rows a newer version.
    const version = isEmpty ? 0n : await takeVersion(storage, facts.source.connection).catch(this.#fail);
    const files = this.fileSet(storage, rows.schema, stem, versionSuffix(version));
    const written = await this.fill(files, frame, delivery, () =>
      files.write(this.advisor.watch(frame, rows.schema, rows.batches(frame, change, version), true)),
    );
    if (written.rows > 0) change.noteFilled(this.identity);
    return { rows: written.rows - rows.deleted, deleted: rows.deleted, files: written.files };
  }

  /** Readies the folder, and gives the start of the new files' names. */
  private async begin(storage: Storage, delivery: Delivery | undefined): Promise<string> {
    const stem = `part-${delivery?.nextPart() ?? `${newRunId()}-0`}`;
    await storage.prepare().catch(this.#fail);
    if (delivery?.markKey !== undefined) await RunMarker.place(storage, delivery).catch(this.#fail);
    if (delivery?.unmarked) await placeJobMarker(storage, delivery.runId, delivery.unmarked).catch(this.#fail);
    return stem;
  }

  private fileSet(storage: Storage, schema: Schema, stem: string, suffix: string = ''): FileSet {
    const { format, rules } = this;
    const newEncoder = (): Promise<FileEncoder> => ENCODERS[format](schema);
    return new FileSet(storage, {
      stem,
      ending: `${suffix}.${format}`,
      fileBytes: rules.fileBytes ?? FILE_BYTES,
      newEncoder,
    });
  }

  /** A write that fails takes its files back. Not so a worker's, whose names a later attempt may be using by now. */
  private async fill(
    files: FileSet,
    frame: DataFrame,
    delivery: Delivery | undefined,
    write: () => Promise<void>,
  ): Promise<FileWriteResult> {
    try {
      await write();
      if (delivery && files.rows > 0) await RunMarker.confirm(this.name, delivery).catch(this.#fail);
    } catch (error) {
      if (!delivery?.isRemote) await files.withdraw(loggerOf(frame));
      throw error;
    }
    return { rows: files.rows, files: files.names.toSorted().map((name) => this.storage.locationOf(name)) };
  }

  private partitionerFor(schema: Schema, logger: Log): Partitioner | undefined {
    const { partitionBy = [] } = this.rules;
    return partitionBy.length > 0 ? new Partitioner(partitionBy, schema, this.name, warningOnce(logger)) : undefined;
  }

  /** The files of a failed run of the same mark are about to go, and do not count. */
  private hasRows(delivery: Delivery | undefined): Promise<boolean> {
    const { storage } = this;
    const counts = (file: string): boolean => !isNote(file);
    return (delivery ? RunMarker.hasOtherData(storage, delivery, counts) : storage.hasData(counts)).catch(this.#fail);
  }

  private existsAlready(): WriteError {
    return new WriteError(
      `${printable(this.name)} has files already, and ifExists is "error". Use an empty folder, or choose "append" or "overwrite".`,
      { target: this.name, written: 0 },
    );
  }

  readonly #fail = (cause: unknown): Promise<never> => Promise.reject(this.storage.failure(cause));
}
