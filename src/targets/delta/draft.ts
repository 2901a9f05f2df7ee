import type { RecordBatch } from '../../batch/record-batch.js';
import type { Schema } from '../../schema/schema.js';
import { sideBySide } from '../../support/side-by-side.js';
import type { FileAddress } from '../lake/data-file.js';
import { readDataFile } from '../lake/read-file.js';
import type { RowSet } from '../lake/row-set.js';
import { nameOf, removalOf, withVector, type Action, type AddFile } from './log/actions.js';
import type { Snapshot } from './log/snapshot.js';
import { readVector, vectorFileOf, writeVectors } from './log/vectors.js';
import { addressOf, type DeltaTable } from './table.js';

const READS_AT_ONCE = 16;

export interface DraftTerms {
  /** The stored schema that the table has after the commit. */
  readonly schema: Schema;
  readonly usesVectors: boolean;
  /** Writes stored batches as new data files. */
  write(batches: AsyncIterable<RecordBatch>): Promise<AddFile[]>;
  /** Is told of each other file that the draft makes. */
  onWritten(name: string): void;
}

/** The files and rows that one attempt at a commit adds and removes. Files go by their names in the storage. */
export class Draft {
  /** The data files after the commit. */
  private readonly files: Map<string, AddFile>;
  /** All dead rows of the files that have been looked at. */
  private readonly dead = new Map<string, RowSet>();
  private readonly shrunk = new Set<string>();

  constructor(
    private readonly table: DeltaTable,
    readonly base: Snapshot | undefined,
    private readonly terms: DraftTerms,
  ) {
    this.files = new Map(base?.files);
  }

  /** The files of the base that it has not removed. */
  get earlierFiles(): FileAddress[] {
    return [...this.files].flatMap(([name, file]) => (this.base?.files.has(name) ? [addressOf(file)] : []));
  }

  add(files: readonly AddFile[]): void {
    for (const file of files) this.files.set(nameOf(file.path), file);
  }

  async write(batches: AsyncIterable<RecordBatch>): Promise<void> {
    this.add(await this.terms.write(batches));
  }

  remove(names: Iterable<string>): void {
    for (const name of names) this.files.delete(name);
  }

  /** Takes rows out of the table, and gives the number of those that were live. */
  async kill(rows: ReadonlyMap<string, Iterable<number>>): Promise<number> {
    let killed = 0;
    await sideBySide([...rows], READS_AT_ONCE, async ([name, positions]) => {
      const dead = await this.deadRowsOf(name);
      const before = dead.size;
      if (dead.addAll(positions).size > before) this.shrunk.add(name);
      killed += dead.size - before;
    });
    return killed;
  }

  /** The live rows of a file, or those of them that are wanted. */
  async *read(name: string, wanted?: RowSet): ReturnType<typeof readDataFile> {
    const dead = await this.deadRowsOf(name);
    const keep = wanted || dead.size > 0 ? (row: number) => !dead.has(row) && (wanted?.has(row) ?? true) : undefined;
    yield* readDataFile(this.table.storage, addressOf(this.files.get(name)!), { schema: this.terms.schema, keep });
  }

  async *liveRows(names: readonly string[]): AsyncGenerator<RecordBatch> {
    for (const name of names) for await (const { batch } of this.read(name)) yield batch;
  }

  /** Moves the live rows of these files into new ones. */
  async rewrite(names: readonly string[]): Promise<void> {
    if (names.length > 0) await this.write(this.liveRows(names));
    this.remove(names);
  }

  /** Writes what the killed rows need, and gives the actions for all files. */
  async finish(dataChange: boolean): Promise<Action[]> {
    const { table, base, files } = this;
    const [marked, rewritten]: string[][] = [[], []];
    for (const name of this.shrunk) {
      const file = files.get(name);
      if (!file) continue;
      if (this.dead.get(name)!.size >= (await table.rowsIn(file))) files.delete(name);
      // Polars ignores the vector of a file whose path has an escape.
      else (this.terms.usesVectors && !file.path.includes('%') ? marked : rewritten).push(name);
    }
    const earlier = base?.files ?? new Map<string, AddFile>();
    if (base && dataChange)
      await table.checkFiles(
        base,
        marked.filter((name) => earlier.has(name)),
      );
    await this.rewrite(rewritten);
    await this.markDeadRows(marked);
    const removed = [...earlier].filter(([name, file]) => files.get(name) !== file);
    const added = [...files].filter(([name, file]) => earlier.get(name) !== file);
    return [
      ...removed.map(([, file]) => ({ remove: removalOf(file, dataChange) })),
      ...added.map(([, file]) => ({ add: { ...file, dataChange } })),
    ];
  }

  private async markDeadRows(names: readonly string[]): Promise<void> {
    const { table, files } = this;
    const vectors = await writeVectors(
      table.storage,
      names.map((name) => this.dead.get(name)!),
    );
    if (vectors.length > 0) this.terms.onWritten(vectorFileOf(vectors[0])!);
    for (const [index, name] of names.entries()) {
      const file = files.get(name)!;
      files.set(name, withVector(file, vectors[index], await table.rowsIn(file)));
    }
  }

  private async deadRowsOf(name: string): Promise<RowSet> {
    if (!this.dead.has(name)) this.dead.set(name, await readVector(this.table.storage, this.files.get(name)!));
    return this.dead.get(name)!;
  }
}
