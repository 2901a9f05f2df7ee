import { hash } from 'node:crypto';
import type { DataFrame } from '../batch/data-frame.js';
import type { RecordBatch } from '../batch/record-batch.js';
import { encodeRows } from '../batch/reshape.js';
import { documentEnd, type RawDocuments } from '../bson/documents.js';
import type { IdKey } from '../bson/ids.js';
import type { Fields } from '../support/objects.js';
import type { Comparer, Difference, CompareOptions } from '../targets/comparison.js';
import type { OnDelete } from '../targets/options.js';
import { IdWatch } from './id-watch.js';
import type { Original } from './original.js';
import { RowIds, type IdForm } from './row-ids.js';
import { SoundRows } from './sound-rows.js';
import type { Suspect } from './suspects.js';

/** Where each recheck costs a read of the whole source, it takes this many pieces of the suspects. */
const PIECES_PER_FULL_READ = 10;
/** The version of a row that the source lacks. */
const ABSENT = -1;

export interface PassListeners {
  /** Gets the ids of a few rows that the target was found or made to have, once all is done. */
  readonly onSound?: ((keys: readonly IdKey[]) => void) | undefined;
  /** Gets the frame of the full pass, once that has been read. */
  readonly onPassed?: (frame: DataFrame) => void;
}

/** Compares a source with its copy: first in full, and then some rows again. */
export class RowChecker {
  readonly ids: RowIds;
  readonly sound: SoundRows;
  /** Whether a lenient mode has dropped a row whose id is not known, so that an extra row may be its last good version. */
  hasNamelessDrops = false;
  /** Whether a lenient mode dropped any document in the full pass. */
  hasDrops = false;
  private readonly watch: IdWatch;

  constructor(
    readonly original: Original,
    private readonly comparer: Comparer,
    private readonly keepsDeleted: boolean,
  ) {
    this.ids = new RowIds(comparer.idFields, original.reading.schema);
    this.sound = new SoundRows(this.ids);
    this.watch = new IdWatch(this.ids, original.reading, original.source);
  }

  /** How many pieces of the suspects to recheck at a time. */
  get pieces(): number {
    return this.watch.allowsLookup ? 1 : PIECES_PER_FULL_READ;
  }

  async *compareAll(
    onRows: (rows: number) => void,
    { onSound, onPassed }: PassListeners,
  ): AsyncGenerator<Difference[]> {
    const sound = onSound && this.sound;
    const frame = await this.original.frame({
      onBatch: (batch, documents) => {
        this.watch.noteRead(batch, documents);
        sound?.noteRead(batch, documents);
      },
      onDropped: ({ starts }) => void (this.hasDrops ||= starts.length > 0),
    });
    const frameFor: CompareOptions['frameFor'] = async (keys) => {
      const ids = this.watch.filterForKeys(keys);
      return ids && this.original.frame({ ids });
    };
    for await (const found of this.comparer.compare(this.watch.watch(frame), { onRows, frameFor })) {
      sound?.noteDiffering(found);
      yield found.filter((row) => this.counts(row));
    }
    onPassed?.(frame);
  }

  /** Those of the rows that differ now. */
  async recheck(rows: readonly Suspect[]): Promise<Suspect[]> {
    if (rows.length === 0) return [];
    const { ids, watch } = this;
    const wanted = new Set<IdForm>(ids.ofRows(rows).filter((form) => form !== undefined));
    const versions = new Map<IdForm, number>();
    const dropped = new Set<IdForm>();
    const noteVersions = (batch: RecordBatch): void => {
      const forms = ids.ofBatch(batch);
      const indexes = [...forms.keys()].filter((row) => wanted.has(forms[row]));
      const { input, starts } = encodeRows(batch.vector, indexes);
      for (const [i, start] of starts.entries()) {
        const form = forms[indexes[i]];
        const bytes = input.bytes.subarray(start, documentEnd(input, start));
        // A sum, since a view may repeat an id, and give its rows in any order.
        versions.set(form, ((versions.get(form) ?? 0) + hash('sha1', bytes, 'buffer').readUIntLE(0, 6)) % 2 ** 48);
      }
    };
    const onDropped = (documents: RawDocuments): void => {
      if (!watch.areKept) this.hasNamelessDrops = true;
      else for (const form of ids.asRead(documents)) if (wanted.has(form)) dropped.add(form);
    };
    // The reader's row is preferred, since a transform may put the time into each of its own.
    const onBatch = watch.areKept ? noteVersions : undefined;
    const frame = await this.original.frame({ ids: watch.filterFor(rows), onBatch, onDropped });
    const found = await this.differing(onBatch ? frame : frame.watched(noteVersions), rows);

    const earlier = new Map(rows.map((row) => [row.key, row]));
    const forms = ids.ofRows(found);
    const now = performance.now();
    return found.flatMap((row, i) => {
      // The target keeps what it has of a row that a lenient mode drops.
      if (!this.counts(row) || (row.kind === 'extra' && dropped.has(forms[i]))) return [];
      const version = versions.get(forms[i]) ?? ABSENT;
      const before = earlier.get(row.key);
      const { key, idKey, id, kind, paths } = row;
      return { key, idKey, id, kind, paths, version, since: before?.version === version ? before.since : now };
    });
  }

  /** The keys of those rows that differ and whose documents match `filter`. */
  async differingWithin(filter: Fields, rows: readonly Suspect[]): Promise<Set<string>> {
    if (rows.length === 0) return new Set();
    const frame = await this.original.frame({ ids: this.watch.filterFor(rows), filter });
    const found = await this.differing(frame, rows);
    return new Set(found.filter(({ kind }) => kind !== 'extra').map(({ key }) => key));
  }

  async repair(rows: readonly Suspect[], onAbsent: OnDelete): Promise<void> {
    if (rows.length === 0) return;
    await this.comparer.repair(await this.original.frame({ ids: this.watch.filterFor(rows) }), rows, onAbsent);
  }

  private counts({ kind }: Difference): boolean {
    return kind !== 'extra' || !this.keepsDeleted;
  }

  /** A document that is deleted and inserted again can come twice in one read. */
  private async differing(frame: DataFrame, only: readonly Suspect[]): Promise<Difference[]> {
    const found = new Map<string, Difference>();
    for await (const rows of this.comparer.compare(frame, { only })) for (const row of rows) found.set(row.key, row);
    return [...found.values()];
  }
}
