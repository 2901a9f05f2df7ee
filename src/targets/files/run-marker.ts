import { hash } from 'node:crypto';
import { readdir, rename, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Delivery, Revision } from '../../block/delivery.js';
import { WriteError } from '../../support/errors.js';
import { hasCode, syncFolder } from '../../support/files.js';
import { printable } from '../../support/text.js';

/**
 * An empty file stands in the folder for each run whose mark is not known to be saved:
 * `_run-<mark>-<run>-<revision>-<time>.<state>`, with the revision that the run began on. Its state goes from `writing` to
 * `saving` just before the mark is saved. Files without a marker are never touched.
 */
const MARKER = /^_run-([0-9a-f]{16})-([0-9a-f]+)-(\d+-\d+)\.(writing|saving|failed)$/;
const DRAFT = /^_part-.*\.tmp$/;
const ABANDONED_AFTER_MS = 24 * 3_600_000;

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

/** Ties a folder's new files to the saving of a mark, and removes those of runs that never saved it. */
export class RunMarker {
  private readonly markHash: string;

  private constructor(
    private readonly folder: string,
    private readonly delivery: Delivery,
  ) {
    this.markHash = hash('sha256', delivery.markKey!).slice(0, 16);
  }

  static async place(folder: string, delivery: Delivery, fail: (cause: unknown) => Error): Promise<void> {
    const marker = new RunMarker(folder, delivery);
    const history = await delivery.history();
    await marker.sweep(history);
    const path = join(folder, `_run-${marker.markHash}-${delivery.runId}-${stampOf(history[0])}`);
    const isFirst = delivery.join(folder, {
      beforeSave: () => marker.promote(path).catch((cause) => Promise.reject(fail(cause))),
      afterSave: () => marker.settle(path).catch((cause) => Promise.reject(fail(cause))),
    });
    // A worker is not told when the mark is saved, so only the history can settle its marker.
    if (isFirst) await writeFile(`${path}.${delivery.isRemote ? 'saving' : 'writing'}`, '');
    await syncFolder(folder);
  }

  /** For a coordinator: settles the markers that workers placed, if this machine has their folder. */
  static follow(folder: string, delivery: Delivery): void {
    const marker = new RunMarker(folder, delivery);
    const afterSave = async (): Promise<void> => {
      const own = (await readdir(folder).catch(() => [])).find((name) => MARKER.exec(name)?.[2] === delivery.runId);
      if (own) await marker.settle(join(folder, own.replace(/\.\w+$/, '')));
    };
    delivery.join(`workers of ${folder}`, { beforeSave: async () => {}, afterSave });
  }

  /** A rename either here or in another run's sweep succeeds, never both. */
  private async promote(path: string): Promise<void> {
    await rename(`${path}.writing`, `${path}.saving`).catch((cause) => {
      if (!hasCode(cause, 'ENOENT')) throw cause;
      const message = `${printable(this.folder)}: another run of the same mark has removed this run's files, so the mark stays. Run one job at a time for each mark name.`;
      throw new WriteError(message, { target: this.folder, written: 0, cause });
    });
    await syncFolder(this.folder);
  }

  private async settle(path: string): Promise<void> {
    await rm(`${path}.saving`, { force: true });
    await this.sweep(await this.delivery.history());
    await syncFolder(this.folder);
  }

  private async sweep(history: readonly Revision[]): Promise<void> {
    const { folder } = this;
    for (const name of await readdir(folder)) {
      const [, markHash, runId, stamp, state] = MARKER.exec(name) ?? [];
      if (markHash !== this.markHash || runId === this.delivery.runId) continue;
      const fate = state === 'saving' ? fateOf(runId, stamp, history) : 'failed';
      if (fate === 'saved') await rm(join(folder, name), { force: true });
      if (fate === 'failed') await this.removeRun(name, runId);
    }
  }

  private async removeRun(marker: string, runId: string): Promise<void> {
    const { folder } = this;
    const claimed = join(folder, marker.replace(/\w+$/, 'failed'));
    const isClaimed = await rename(join(folder, marker), claimed).then(
      () => true,
      (error) => (hasCode(error, 'ENOENT') ? false : Promise.reject(error)),
    );
    if (!isClaimed) return;
    for (const name of await readdir(folder))
      if (name.startsWith(`part-${runId}-`) || name.startsWith(`_part-${runId}-`))
        await rm(join(folder, name), { force: true });
    await syncFolder(folder);
    await rm(claimed, { force: true });
  }
}

/** Drafts of killed runs that had no mark. A draft that is still being written was changed lately. */
export async function sweepOldDrafts(folder: string): Promise<void> {
  for (const name of (await readdir(folder)).filter((entry) => DRAFT.test(entry))) {
    const changed = (await stat(join(folder, name)).catch(() => undefined))?.mtimeMs ?? Infinity;
    if (Date.now() - changed > ABANDONED_AFTER_MS) await rm(join(folder, name), { force: true });
  }
}
