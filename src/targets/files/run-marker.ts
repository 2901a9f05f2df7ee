import { hash, randomUUID } from 'node:crypto';
import type { Delivery, Revision } from '../destination.js';
import { WriteError } from '../../support/errors.js';
import { printable } from '../../support/text.js';
import { hasFile, removeFilesOfRun, runPrefix } from './file-names.js';
import { storageAt } from './storage/index.js';
import type { Marker, Storage } from './storage/storage.js';

/**
 * A marker stands in the folder for each run whose mark is not known to be saved: `run-<mark>-<run>-<revision>-<time>`,
 * with the revision that the run began on. Its state goes from `writing` to `saving` just before the mark is saved.
 * Files without a marker are never touched.
 */
const NAME = /^run-([0-9a-f]{16})-([0-9a-f]+)-(\d+-\d+)$/;
const STATES = ['writing', 'saving', 'failed'];

interface Run extends Marker {
  readonly markHash: string;
  readonly runId: string;
  readonly stamp: string;
}

async function runsIn(storage: Storage): Promise<Run[]> {
  return (await storage.markers()).flatMap((marker) => {
    const [, markHash, runId, stamp] = NAME.exec(marker.name) ?? [];
    return runId && STATES.includes(marker.state) ? [{ ...marker, markHash, runId, stamp }] : [];
  });
}

function stampOf(revision: Revision | undefined): string {
  return `${revision?.revision ?? 0}-${revision?.modifiedAt.getTime() ?? 0}`;
}

/** The mark's history shows who saved the revision after the one that a run began on, if anyone has yet. */
function fateOf(runId: string, stamp: string, history: readonly Revision[]): 'saved' | 'failed' | 'open' {
  if (history.some((revision) => revision.runId === runId)) return 'saved';
  const base = parseInt(stamp);
  const began = history.find(({ revision }) => revision === base);
  const next = history.find(({ revision }) => revision === base + 1);
  return stampOf(began) === stamp && next?.runId !== undefined ? 'failed' : 'open';
}

/** Takes the rows of a failed run away. It may be repeated. */
type UndoRun = (runId: string) => Promise<void>;

/** By folder, the markers of runs whose mark this process saves. */
const ownMarkers = new WeakMap<Delivery, Map<string, { marker: RunMarker; name: string }>>();

/** Ties a folder's new files to the saving of a mark, and removes those of runs that never saved it. */
export class RunMarker {
  private readonly markHash: string;
  private readonly afterSave: (() => Promise<void>)[] = [];

  private constructor(
    private readonly storage: Storage,
    private readonly delivery: Delivery,
    private readonly undo: UndoRun = (runId) => removeFilesOfRun(storage, runId),
  ) {
    this.markHash = hash('sha256', delivery.markKey!).slice(0, 16);
  }

  static async place(storage: Storage, delivery: Delivery, undo?: UndoRun): Promise<void> {
    // A marker placed after the save would stay, and the next run would remove files whose rows are not read again.
    if (delivery.isSaved) return;
    const marker = new RunMarker(storage, delivery, undo);
    const history = await delivery.history();
    await marker.cleanUp(history);
    const name = `run-${marker.markHash}-${delivery.runId}-${stampOf(history[0])}`;
    const isFirst = delivery.join(storage.location, {
      beforeSave: () => marker.promote(name).catch(storage.fail),
      afterSave: () => marker.settle(name).catch(storage.fail),
    });
    if (!isFirst) return;
    // A worker is not told when the mark is saved, so only the history can settle its marker.
    if (delivery.isRemote) return storage.placeMarker({ name, state: 'saving' });
    await storage.placeMarker({ name, state: 'writing' });
    ownMarkers.set(delivery, (ownMarkers.get(delivery) ?? new Map()).set(storage.location, { marker, name }));
  }

  /** Call after a write. Throws if another run has removed this run's marker, since none would cover the new files. */
  static async confirm(location: string, delivery: Delivery): Promise<void> {
    const placed = ownMarkers.get(delivery)?.get(location);
    if (!placed) return;
    const { marker, name } = placed;
    const stands = (await marker.storage.markers()).some((found) => found.name === name && found.state !== 'failed');
    if (!stands && !delivery.isSaved) await marker.abort(name);
  }

  /** Takes a step for when the mark is saved. It comes before the marker's removal, whose failure would skip it in silence. */
  static onceSaved(location: string, delivery: Delivery, step: () => Promise<void>): void {
    const marker = ownMarkers.get(delivery)?.get(location)?.marker;
    if (marker) marker.afterSave.push(step);
    else delivery.join(randomUUID(), { beforeSave: async () => {}, afterSave: step });
  }

  /** How the files' names start of runs that are not known to have saved their mark: that of `delivery`, or any. */
  static async unsavedPrefixes(storage: Storage, delivery?: Delivery): Promise<string[]> {
    const markHash = delivery && new RunMarker(storage, delivery).markHash;
    const runs = (await runsIn(storage)).filter((run) => !delivery || run.markHash === markHash);
    return runs.map((run) => runPrefix(run.runId));
  }

  /** Whether the folder has data, not counting this mark's unsaved runs, whose files are about to be removed. */
  static async hasOtherData(
    storage: Storage,
    delivery: Delivery | undefined,
    counts: (file: string) => boolean = () => true,
  ): Promise<boolean> {
    const prefixes = delivery ? await RunMarker.unsavedPrefixes(storage, delivery) : [];
    return hasFile(storage, (file) => counts(file) && !prefixes.some((prefix) => file.startsWith(prefix)));
  }

  /** For a coordinator: settles the markers that workers placed, if this machine has their folder. */
  static follow(folder: string, delivery: Delivery): void {
    const afterSave = async (): Promise<void> => {
      // A change mark keeps its markers in the metadata folder, which is cheap to list, so look there first.
      for (const storage of [storageAt(folder).withMetadataFolder(), storageAt(folder)]) {
        const own = (await runsIn(storage).catch(() => [])).find(({ runId }) => runId === delivery.runId);
        if (own) return new RunMarker(storage, delivery).settle(own.name);
      }
    };
    delivery.join(`workers of ${folder}`, { beforeSave: async () => {}, afterSave });
  }

  /** Races with another run's cleanup: only one of the two can claim the marker. */
  private async promote(name: string): Promise<void> {
    if (!(await this.storage.claimMarker({ name, state: 'writing' }, 'saving'))) await this.abort(name);
  }

  private async abort(name: string): Promise<never> {
    // With this marker, the next run finishes a removal that is cut short.
    await this.storage.placeMarker({ name, state: 'failed' });
    await this.removeFiles({ name, runId: this.delivery.runId });
    const { location } = this.storage;
    throw new WriteError(
      `${printable(location)}: another run of the same mark, or a restore of the folder, has removed this run's files, so the mark stays. Run one job at a time for each mark name. After a restore, copy again into an empty folder.`,
      { reason: 'concurrentRun', target: location, written: 0 },
    );
  }

  private async settle(name: string): Promise<void> {
    for (const step of this.afterSave) await step();
    await this.storage.removeMarker({ name, state: 'saving' });
    await this.cleanUp(await this.delivery.history());
  }

  private async cleanUp(history: readonly Revision[]): Promise<void> {
    for (const run of await runsIn(this.storage)) {
      if (run.markHash !== this.markHash || run.runId === this.delivery.runId) continue;
      const fate = run.state === 'saving' ? fateOf(run.runId, run.stamp, history) : 'failed';
      if (fate === 'saved') await this.storage.removeMarker(run);
      if (fate === 'failed' && (await this.storage.claimMarker(run, 'failed'))) await this.removeFiles(run);
    }
  }

  private async removeFiles(run: Pick<Run, 'name' | 'runId'>): Promise<void> {
    await this.undo(run.runId);
    await this.storage.removeMarker({ name: run.name, state: 'failed' });
  }
}
