import { hash } from 'node:crypto';
import type { Schema } from '../../schema/schema.js';
import { ConfigError } from '../../support/errors.js';
import { MIB } from '../../support/limits.js';
import { newRunId } from '../../support/run-id.js';
import { printable } from '../../support/text.js';
import type {
  Applied,
  Capabilities,
  Changes,
  Delivery,
  Destination,
  Load,
  Rewriter,
  TargetState,
  Write,
  WritePlan,
} from '../destination.js';
import { existsAlready } from '../if-exists.js';
import { Advisor } from './advice/advisor.js';
import { folderRewriter, planAppend, planOverwrite } from './earlier-files.js';
import { hasFile, isDocumentation } from './file-names.js';
import { FileSet } from './file-set.js';
import { inspectFolder, lossSince, type HasRowFile } from './folder-witness.js';
import { ENCODERS, type Format } from './formats/index.js';
import { placeJobMarker } from './job-marker.js';
import { Partitioner, type PartitionLevel } from './partitions.js';
import { RunMarker } from './run-marker.js';
import { INDEX_FOLDER, type Storage } from './storage/storage.js';
import { VersionedRows } from './versioned-rows.js';
import { isVersioned, notedVersions, takeVersion, versionSuffix } from './versions.js';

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

/** Users compact folders into any format, so every file counts but documentation and another format's changes. */
function mayHoldRows(file: string, format: Format): boolean {
  return isVersioned(file) ? file.endsWith(`.${format}`) : !isDocumentation(file);
}

/** A folder, which gets new files for each write. */
export class FolderDestination implements Destination<FileWriteResult> {
  readonly name: string;
  readonly capabilities: Capabilities;
  readonly emptyResult: FileWriteResult = { rows: 0, files: [] };
  readonly rewriter: Rewriter;
  private readonly identity: string;
  private readonly advisor: Advisor;
  /** For changes: a follower makes many files, and must not list them for each window. */
  private readonly changeStorage: Storage;
  private isKnownPlain = false;

  constructor(
    private readonly storage: Storage,
    private readonly format: Format,
    readonly rules: FolderRules = {},
  ) {
    this.name = storage.location;
    // An Arrow file keeps the batches that it is given.
    this.capabilities = { mergesById: false, deletes: 'last', wantsFullBatches: format === 'arrow' };
    this.identity = hash('sha256', `${format} ${this.name}`).slice(0, 16);
    this.advisor = new Advisor(storage, format, rules.partitionBy?.map(({ name }) => name) ?? []);
    this.changeStorage = storage.withMetadataFolder();
    this.rewriter = folderRewriter(this.changeStorage, format, rules.ifExists ?? 'append');
  }

  async describe(delivery: Delivery | undefined): Promise<TargetState> {
    const { name, format, hasRowFile, changeStorage: storage } = this;
    let first: string | undefined;
    const exists = await hasRowFile((file) => Boolean((first = file))).catch(this.storage.fail);
    // The file at hand mostly answers, which saves a listing.
    const hasAny: HasRowFile = async (test) => (first !== undefined && test(first)) || hasRowFile(test);
    return {
      name,
      place: format,
      identity: exists ? this.identity : undefined,
      isRepairable: false,
      lossSince: (witness) =>
        notedVersions(storage)
          .then((noted) => lossSince(witness, noted, hasAny))
          .catch(this.storage.fail),
      hasRows: () => RunMarker.hasOtherData(storage, delivery).catch(this.storage.fail),
    };
  }

  async hasData(delivery: Delivery | undefined): Promise<boolean> {
    if (this.rules.ifExists === 'error' && (await hasFile(this.storage, isVersioned).catch(this.storage.fail)))
      throw existsAlready(this.name, 'changes');
    return RunMarker.hasOtherData(this.storage, delivery, (file) => !isDocumentation(file)).catch(this.storage.fail);
  }

  async check(plan: WritePlan, followsChanges: boolean): Promise<{ exists: boolean }> {
    if (!followsChanges) await ENCODERS[this.format](this.partitionerFor(plan)?.schema ?? plan.schema);
    const found = await this.storage.check().catch(this.storage.fail);
    await this.refuseTable().catch(this.storage.fail);
    return found;
  }

  async checkChanges({ schema }: WritePlan): Promise<void> {
    await ENCODERS[this.format](new VersionedRows(schema, this.format, this.name).schema);
  }

  async load(load: Load): Promise<FileWriteResult> {
    const { format, storage } = this;
    const isOverwrite = this.rules.ifExists === 'overwrite';
    const partitioner = this.partitionerFor(load);
    const schema = partitioner?.schema ?? load.schema;
    // Refuses a schema that the format cannot hold before the folder is touched.
    await ENCODERS[format](schema);
    const stem = await this.begin(storage, load).catch(this.storage.fail);
    const plan = isOverwrite ? planOverwrite : planAppend;
    const afterLoad = await plan(storage, format, load, stem).catch(storage.fail);
    const files = this.fileSet(storage, schema, stem);
    const batches = this.advisor.watch(load.log, schema, load.batches, !isOverwrite);
    const writing = partitioner ? files.writePartitioned(batches, partitioner) : files.write(batches);
    const result = await this.complete(files, load, writing);
    if (load.delivery?.isRemote) await files.removeEarlierAttempts(partitioner !== undefined).catch(this.storage.fail);
    await afterLoad(result.rows);
    return result;
  }

  async applyChanges(changes: Changes): Promise<Applied<FileWriteResult>> {
    const { changeStorage: storage } = this;
    const rows = new VersionedRows(changes.schema, this.format, this.name);
    const stem = await this.begin(storage, changes).catch(this.storage.fail);
    // Before the read, so that a writer that is held up cannot give old rows a newer version.
    const taken = changes.isEmpty ? undefined : await takeVersion(storage, changes.log).catch(this.storage.fail);
    const version = taken?.version ?? 0n;
    const files = this.fileSet(storage, rows.schema, stem, version);
    const batches = this.advisor.watch(changes.log, rows.schema, rows.batches(changes, version), true);
    const written = await this.complete(files, changes, files.write(batches));
    return {
      result: { rows: written.rows - rows.deleted, deleted: rows.deleted, files: written.files },
      identity: written.rows > 0 ? this.identity : undefined,
      inspect: async (earlier) =>
        taken && written.rows > 0 ? inspectFolder(earlier, taken, this.hasRowFile).catch(this.storage.fail) : {},
    };
  }

  private readonly hasRowFile: HasRowFile = (test) =>
    hasFile(this.changeStorage, (file) => mayHoldRows(file, this.format) && test(file));

  /** A table's readers would not see plain files, and its cleanup would remove them. */
  private async refuseTable(): Promise<void> {
    if (this.isKnownPlain) return;
    for await (const { name: file } of this.storage.entries(INDEX_FOLDER)) {
      throw new ConfigError(
        `${printable(this.name)} is a Delta table, which takes no plain files. Use the format "delta", or another folder.`,
        { reason: 'folderIsTable', facts: { target: this.name, file } },
      );
    }
    this.isKnownPlain = true;
  }

  /** Prepares the folder, and gives the start of the new files' names. */
  private async begin(storage: Storage, { delivery }: Write): Promise<string> {
    const stem = `part-${delivery?.nextPart() ?? `${newRunId()}-0`}`;
    await storage.prepare();
    await this.refuseTable();
    if (delivery?.markKey !== undefined) await RunMarker.place(storage, delivery);
    if (delivery?.unmarked) await placeJobMarker(storage, delivery.runId, delivery.unmarked);
    return stem;
  }

  /** A window of changes has a `version`. */
  private fileSet(storage: Storage, schema: Schema, stem: string, version?: bigint): FileSet {
    const { format } = this;
    const { fileBytes = FILE_BYTES } = this.rules;
    const isWindow = version !== undefined;
    const ending = `${isWindow ? versionSuffix(version) : ''}.${format}`;
    return new FileSet(storage, { stem, ending, fileBytes, newEncoder: () => ENCODERS[format](schema, { isWindow }) });
  }

  /** If the write fails, its files are removed. A worker's stay, since a later attempt may be using their names. */
  private async complete(files: FileSet, { delivery, log }: Write, writing: Promise<void>): Promise<FileWriteResult> {
    try {
      await writing;
      if (delivery && files.rows > 0) await RunMarker.confirm(this.name, delivery).catch(this.storage.fail);
    } catch (error) {
      if (!delivery?.isRemote) await files.rollBack(log);
      throw error;
    }
    return { rows: files.rows, files: files.names.toSorted().map((name) => this.storage.locationOf(name)) };
  }

  private partitionerFor({ schema, log }: WritePlan): Partitioner | undefined {
    const { partitionBy = [] } = this.rules;
    return partitionBy.length > 0 ? new Partitioner(partitionBy, schema, this.name, log.withoutRepeats()) : undefined;
  }
}
