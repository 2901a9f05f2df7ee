import { posix } from 'node:path';
import type { RecordBatch } from '../../batch/record-batch.js';
import { MIB } from '../../support/limits.js';
import type { Log } from '../../support/logger.js';
import { sideBySide } from '../../support/side-by-side.js';
import { printable } from '../../support/text.js';
import type { FileEncoder } from './formats/encoder.js';
import { filesStartingWith } from './file-names.js';
import type { Partitioner } from './partitions.js';
import { PartitionBuffer } from './partition-buffer.js';
import type { Storage } from './storage/storage.js';

/** The most that waits on disk to be partitioned. Beyond it, each folder gets a further file. */
const MAX_BUFFERED_BYTES = 1024 * MIB;
/** Small files cost mostly latency, so several are written at once. A large one holds a row group, and goes alone. */
const SMALL_BYTES = MIB;
const SMALL_AT_ONCE = 8;
const CHUNK_BYTES = MIB;

export interface FilePlan {
  /** What each file's base name starts and ends with. */
  readonly stem: string;
  readonly ending: string;
  /** A file is closed once it has this size, or so many rows. */
  readonly fileBytes: number;
  readonly fileRows?: number;
  newEncoder(name: string): Promise<FileEncoder>;
  onWritten?(name: string, size: number): Promise<void>;
}

/** Joins small parts, since each chunk costs a call. Joining all would hold a row group twice. */
function* chunksOf(parts: readonly Uint8Array[]): Generator<Uint8Array> {
  for (let first = 0, end = 0; first < parts.length; first = end) {
    let size = 0;
    while (end < parts.length && size < CHUNK_BYTES) size += parts[end++].length;
    if (size > 0) yield end - first === 1 ? parts[first] : Buffer.concat(parts.slice(first, end));
  }
}

/** The files of one write. */
export class FileSet {
  rows = 0;
  /** A name is added before its file is begun, since a write that fails may still have made it. */
  readonly names: string[] = [];
  private wholeFiles = 0;
  private readonly counts = new Map<string, number>();

  constructor(
    private readonly storage: Storage,
    private readonly plan: FilePlan,
  ) {}

  async write(batches: AsyncIterable<RecordBatch>, folder: string = ''): Promise<void> {
    const source = withRows(batches);
    try {
      for (let next = await source.next(); !next.done; next = await source.next()) {
        const file = { name: this.nextName(folder), size: 0 };
        await this.storage.write(file.name, this.chunks(file, next.value, source));
        this.wholeFiles++;
        await this.plan.onWritten?.(file.name, file.size);
      }
    } finally {
      await source.return();
    }
  }

  async writePartitioned(batches: AsyncIterable<RecordBatch>, partitioner: Partitioner): Promise<void> {
    const buffer = new PartitionBuffer(partitioner.schema, this.storage.location);
    try {
      for await (const batch of batches) {
        const rows = batch.storable();
        await buffer.add(partitioner.columnsOf(rows), partitioner.foldersOf(rows));
        if (buffer.bytes >= MAX_BUFFERED_BYTES) await this.drain(buffer);
      }
      await this.drain(buffer);
    } finally {
      await buffer.clear();
    }
  }

  /** Removes the files of a write that has failed. That failure is the one to throw. */
  async rollBack(log: Log): Promise<void> {
    const { storage, plan } = this;
    await storage.remove(this.names).catch(() => {
      if (this.wholeFiles === 0) return;
      log.warn(
        `${printable(storage.location)}: the files of a failed write could not be removed. Unless the run has a mark, remove those whose names start with ${plan.stem}.`,
        'filesLeftBehind',
        { target: storage.location, prefix: plan.stem },
      );
    });
  }

  /** For a worker: an earlier attempt may have made files that this one has not replaced. */
  async removeEarlierAttempts(isPartitioned: boolean): Promise<void> {
    const { storage, plan } = this;
    const found = isPartitioned ? await filesStartingWith(storage, plan.stem) : await storage.list(plan.stem);
    const current = new Set(this.names);
    // The stem `…-1` is also a prefix of `…-10`, so check where it ends.
    await storage.remove(
      found.filter((name) => !current.has(name) && /[._]/.test(posix.basename(name)[plan.stem.length])),
    );
  }

  private async drain(buffer: PartitionBuffer): Promise<void> {
    for (const isSmall of [true, false]) {
      const partitions = [...buffer.partitions].filter(([, { bytes }]) => bytes < SMALL_BYTES === isSmall);
      await sideBySide(partitions, isSmall ? SMALL_AT_ONCE : 1, ([folder]) =>
        this.write(buffer.batches(folder), folder),
      );
    }
    await buffer.clear();
  }

  /** The same on each attempt, so that a worker's retry replaces its files. */
  private nextName(folder: string): string {
    const count = this.counts.get(folder) ?? 0;
    this.counts.set(folder, count + 1);
    const { stem, ending } = this.plan;
    const name = `${folder}${stem}${count === 0 ? '' : `_${String(count).padStart(3, '0')}`}${ending}`;
    this.names.push(name);
    return name;
  }

  /** One file, which takes batches until it is full. */
  private async *chunks(
    file: { name: string; size: number },
    first: RecordBatch,
    rest: AsyncIterator<RecordBatch, void>,
  ): AsyncGenerator<Uint8Array> {
    const encoder = await this.plan.newEncoder(file.name);
    const { fileBytes, fileRows = Infinity } = this.plan;
    const counted = (parts: readonly Uint8Array[]): Iterable<Uint8Array> => {
      for (const part of parts) file.size += part.length;
      return chunksOf(parts);
    };
    let rows = 0;
    for (let batch: RecordBatch | void = first; batch; batch = (await rest.next()).value) {
      const parts = encoder.encode(batch);
      this.rows += batch.numRows;
      rows += batch.numRows;
      yield* counted(parts);
      if (file.size + (encoder.bufferedBytes ?? 0) >= fileBytes || rows >= fileRows) break;
    }
    yield* counted(encoder.finish());
  }
}

async function* withRows(batches: AsyncIterable<RecordBatch>): AsyncGenerator<RecordBatch, void> {
  for await (const batch of batches) if (batch.numRows > 0) yield batch;
}
