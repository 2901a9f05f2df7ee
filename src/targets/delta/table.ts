import { posix } from 'node:path';
import { ConfigError } from '../../support/errors.js';
import { getOrAdd } from '../../support/objects.js';
import { sideBySide } from '../../support/side-by-side.js';
import { printable, quote } from '../../support/text.js';
import { findFile, isDocumentation } from '../files/file-names.js';
import type { PartitionLevel } from '../files/partitions.js';
import { RunMarker } from '../files/run-marker.js';
import type { Marker, Storage } from '../files/storage/storage.js';
import { damaged } from '../lake/damage.js';
import type { FileAddress } from '../lake/data-file.js';
import { IdIndex } from '../lake/index/id-index.js';
import { countRows } from '../lake/read-file.js';
import { nameOf, type AddFile } from './log/actions.js';
import { DeltaLog } from './log/delta-log.js';
import type { Snapshot } from './log/snapshot.js';

export interface TableSettings {
  readonly deletionVectors: boolean;
  readonly retentionMs: number;
  readonly partitionBy: readonly PartitionLevel[];
}

/** Stands until the first commit. It tells the files of a killed first write from those of a table that lost its log. */
const UNCOMMITTED: Marker = { name: 'new-table', state: 'writing' };
const OWN_FILE = /^(part-[0-9a-f]{24}-t|deletion_vector_)/;
const PARQUET_END = 'PAR1';
const READS_AT_ONCE = 16;
/** Besides the files that it changes, each write checks so many that this process has not seen yet. */
const CHECKS_PER_WRITE = 64;

const recordCounts = new WeakMap<AddFile, number | undefined>();

/** How the names of data files start. The `t` keeps a table and a plain folder from taking each other's files. */
export function stemOf(runId: string, part: string): string {
  return `part-${runId}-t${part}`;
}

export function addressOf({ path, size, partitionValues }: AddFile): FileAddress {
  return { path: nameOf(path), size, partitionValues };
}

/** A table's folder, with its log and the index of its ids. */
export class DeltaTable {
  readonly log: DeltaLog;
  readonly index: IdIndex;
  private checked = new Set<string>();

  constructor(
    readonly storage: Storage,
    readonly settings: TableSettings,
  ) {
    this.log = new DeltaLog(storage);
    this.index = new IdIndex(storage);
  }

  refresh(): Promise<Snapshot | undefined> {
    return this.log.refresh();
  }

  /** As `refresh`, for a writer. Throws if there is no table, and the folder has other data. */
  async open(): Promise<Snapshot | undefined> {
    const { storage } = this;
    const snapshot = await this.refresh();
    if (snapshot) return snapshot;
    const file = await this.findOtherData().catch(storage.fail);
    if (file === undefined) return undefined;
    // Another writer may have made the table meanwhile.
    const created = await this.refresh();
    if (created) return created;
    throw new ConfigError(
      `${printable(storage.location)} has files such as ${quote(file)}, and no _delta_log. Use an empty folder. If this was a Delta table, restore its _delta_log.`,
      { reason: 'notATable', facts: { target: storage.location, file } },
    );
  }

  /** Comes before the first file of a write. */
  async prepare(base: Snapshot | undefined): Promise<void> {
    await this.storage.prepare().catch(this.storage.fail);
    if (!base) await this.storage.placeMarker(UNCOMMITTED).catch(this.storage.fail);
  }

  /** Comes after the commit of a write that began without a table. The rows are safe, so it does not fail. */
  async noteCreated(): Promise<void> {
    await this.storage.removeMarker(UNCOMMITTED).catch(() => {});
  }

  /** With its dead rows. */
  async rowsIn(file: AddFile): Promise<number> {
    const known = getOrAdd(recordCounts, file, () => JSON.parse(file.stats || '{}').numRecords ?? undefined);
    if (known !== undefined) return known;
    const counted = await countRows(this.storage, addressOf(file));
    recordCounts.set(file, counted);
    return counted;
  }

  async countLiveRows({ files }: Snapshot): Promise<number> {
    let rows = 0;
    for (const file of files.values()) rows += (await this.rowsIn(file)) - (file.deletionVector?.cardinality ?? 0);
    return rows;
  }

  /** The names of files that must stay as they are: their rows have no `_id`, and go again unless a mark is saved. */
  async unsettledFiles({ files }: Snapshot): Promise<Set<string>> {
    const prefixes = await RunMarker.unsavedPrefixes(this.storage).catch(this.storage.fail);
    return new Set(
      [...files.keys()].filter((name) => prefixes.some((start) => posix.basename(name).startsWith(start))),
    );
  }

  /** Throws if a data file is missing or has another length. The index alone would not show that. */
  async checkFiles({ files }: Snapshot, changed: readonly string[]): Promise<void> {
    const { storage } = this;
    const unseen = [...files.keys()].filter((name) => !this.checked.has(name)).slice(0, CHECKS_PER_WRITE);
    await sideBySide([...new Set([...changed, ...unseen])], READS_AT_ONCE, async (name) => {
      const part = { from: files.get(name)!.size - PARQUET_END.length, length: PARQUET_END.length + 1 };
      const end = await storage.read(name, part).catch(storage.fail);
      if (!end) throw damaged(storage, name, 'is missing');
      if (Buffer.from(end).toString() !== PARQUET_END) throw damaged(storage, name, 'does not end where the log says');
      this.checked.add(name);
    });
  }

  /** Frees what is kept for files that have left the table. `written` are its new ones. */
  noteCommit({ files }: Snapshot, written: readonly string[]): void {
    this.checked = new Set([...this.checked, ...written].filter((name) => files.has(name)));
    this.index.retain(Array.from(files.keys(), (path) => ({ path })));
  }

  private async findOtherData(): Promise<string | undefined> {
    const isBegun = (await this.storage.markers()).some(({ name }) => name === UNCOMMITTED.name);
    return findFile(this.storage, (base) => !isDocumentation(base) && !(isBegun && OWN_FILE.test(base)));
  }
}
