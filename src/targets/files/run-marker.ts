import { hash } from 'node:crypto';
import type { Delivery, Revision } from '../../block/delivery.js';
import { WriteError } from '../../support/errors.js';
import { printable } from '../../support/text.js';
import { filesStartingWith } from './own-files.js';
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

function prefixOf({ runId }: Pick<Run, 'runId'>): string {
  return `part-${runId}-`;
}

function stampOf(revision: Revision | undefined): string {
  return `${revision?.revision ?? 0}-${revision?.modifiedAt.getTime() ?? 0}`;
}

/** The mark's history shows who saved the revision after the one that a run began on, if anyone has yet. */
function fateOf(runId: string, stamp: string, history: readonly Revision[]): 'saved' | 'failed' | 'open' {
  if (history.some((revision) => revision.runId === runId)) return 'saved';
  const base = parseInt(stamp);
  const [began, next] = [base, base + 1].map((number) => history.find(({ revision }) => revision === number));
  return stampOf(began) === stamp && next?.runId !== undefined ? 'failed' : 'open';
}

/** By folder, the markers of runs whose mark this process saves. */
const ownMarkers = new WeakMap<Delivery, Map<string, { marker: RunMarker; name: string }>>();

/** Ties a folder's new files to the saving of a mark, and removes those of runs that never saved it. */
export class RunMarker {
  private readonly markHash: string;

  private constructor(
    private readonly storage: Storage,
    private readonly delivery: Delivery,
  ) {
    this.markHash = hash('sha256', delivery.markKey!).slice(0, 16);
  }

  static async place(storage: Storage, delivery: Delivery): Promise<void> {
    // Nothing would settle the marker, and the next run would remove files whose rows never come again.
    if (delivery.isSaved) return;
    const marker = new RunMarker(storage, delivery);
    const history = await delivery.history();
    await marker.sweep(history);
    const name = `run-${marker.markHash}-${delivery.runId}-${stampOf(history[0])}`;
    const fail = (cause: unknown): Promise<never> => Promise.reject(storage.failure(cause));
    const isFirst = delivery.join(storage.location, {
      beforeSave: () => marker.promote(name).catch(fail),
      afterSave: () => marker.settle(name).catch(fail),
    });
    if (!isFirst) return;
    // A worker is not told when the mark is saved, so only the history can settle its marker.
    if (delivery.isRemote) return storage.placeMarker({ name, state: 'saving' });
    await storage.placeMarker({ name, state: 'writing' });
    ownMarkers.set(delivery, (ownMarkers.get(delivery) ?? new Map()).set(storage.location, { marker, name }));
  }

  /** Follows a write. If another run has swept this one meanwhile, no marker covers the files that it has made since. */
  static async confirm(location: string, delivery: Delivery): Promise<void> {
    const placed = ownMarkers.get(delivery)?.get(location);
    if (!placed) return;
    const { marker, name } = placed;
    const stands = (await marker.storage.markers()).some((found) => found.name === name && found.state !== 'failed');
    if (!stands && !delivery.isSaved) await marker.giveUp(name);
  }

  /** Whether the folder has data besides the files of this mark's runs that are not known to be saved. */
  static async hasOtherData(
    storage: Storage,
    delivery: Delivery,
    counts: (file: string) => boolean = () => true,
  ): Promise<boolean> {
    const { markHash } = new RunMarker(storage, delivery);
    const prefixes = (await runsIn(storage)).filter((run) => run.markHash === markHash).map(prefixOf);
    return storage.hasData((file) => counts(file) && !prefixes.some((prefix) => file.startsWith(prefix)));
  }

  /** For a coordinator: settles the markers that workers placed, if this machine has their folder. */
  static follow(folder: string, delivery: Delivery): void {
    const afterSave = async (): Promise<void> => {
      // Those of a change mark lie apart, and are found without listing the files.
      for (const storage of [storageAt(folder).withNotesApart(), storageAt(folder)]) {
        const own = (await runsIn(storage).catch(() => [])).find(({ runId }) => runId === delivery.runId);
        if (own) return new RunMarker(storage, delivery).settle(own.name);
      }
    };
    delivery.join(`workers of ${folder}`, { beforeSave: async () => {}, afterSave });
  }

  /** A claim either here or in another run's sweep succeeds, never both. */
  private async promote(name: string): Promise<void> {
    if (!(await this.storage.claimMarker({ name, state: 'writing' }, 'saving'))) await this.giveUp(name);
  }

  private async giveUp(name: string): Promise<never> {
    // With this marker, the next run finishes a removal that is cut short.
    await this.storage.placeMarker({ name, state: 'failed' });
    await this.removeFiles({ name, runId: this.delivery.runId });
    const { location } = this.storage;
    throw new WriteError(
      `${printable(location)}: another run of the same mark has removed this run's files, so the mark stays. Run one job at a time for each mark name.`,
      { target: location, written: 0 },
    );
  }

  private async settle(name: string): Promise<void> {
    await this.storage.removeMarker({ name, state: 'saving' });
    await this.sweep(await this.delivery.history());
  }

  private async sweep(history: readonly Revision[]): Promise<void> {
    for (const run of await runsIn(this.storage)) {
      if (run.markHash !== this.markHash || run.runId === this.delivery.runId) continue;
      const fate = run.state === 'saving' ? fateOf(run.runId, run.stamp, history) : 'failed';
      if (fate === 'saved') await this.storage.removeMarker(run);
      if (fate === 'failed') await this.removeRun(run);
    }
  }

  private async removeRun(run: Run): Promise<void> {
    if (await this.storage.claimMarker(run, 'failed')) await this.removeFiles(run);
  }

  private async removeFiles(run: Pick<Run, 'name' | 'runId'>): Promise<void> {
    const { storage } = this;
    const prefix = prefixOf(run);
    // Drafts first, so that none becomes a file after the listing.
    await storage.discardDrafts(prefix);
    await storage.remove(await filesStartingWith(storage, prefix));
    await storage.removeMarker({ name: run.name, state: 'failed' });
  }
}
