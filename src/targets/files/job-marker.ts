import { hash } from 'node:crypto';
import type { UnmarkedRun } from '../destination.js';
import { removeFilesOfRun } from './file-names.js';
import type { Marker, Storage } from './storage/storage.js';

/**
 * Each worker of a distributed run without a mark keeps `job-<job>-<run>-<worker>` in the folder until it knows the run's
 * end. A later run removes files only where such a marker stands and the queue knows that their run failed: the queue
 * alone might have been restored to a time before the run succeeded.
 */
const NAME = /^job-([0-9a-f]{16})-([0-9a-f]+)-[0-9a-f]+$/;

async function markersByRun(storage: Storage, jobHash: string): Promise<Map<string, Marker[]>> {
  const runs = new Map<string, Marker[]>();
  for (const marker of await storage.markers()) {
    const [, job, runId] = NAME.exec(marker.name) ?? [];
    if (job === jobHash) runs.set(runId, [...(runs.get(runId) ?? []), marker]);
  }
  return runs;
}

/** Ties a worker's new files to the success of its run, and removes those of the job's earlier runs that failed. */
export async function placeJobMarker(storage: Storage, runId: string, run: UnmarkedRun): Promise<void> {
  const jobHash = hash('sha256', run.jobKey).slice(0, 16);
  const own = { name: `job-${jobHash}-${runId}-${run.workerId}`, state: 'writing' };
  await run.enlist(storage.location, async (fate, isLast) => {
    if (fate === 'failed') await removeFilesOfRun(storage, runId);
    // After a failure, other workers' markers stay, since such a worker may still finish a file and then be killed.
    const settled = fate === 'over' ? (await markersByRun(storage, jobHash)).get(runId) : isLast ? [own] : [];
    for (const marker of settled ?? []) await storage.removeMarker(marker);
  });
  const runs = await markersByRun(storage, jobHash);
  for (const [other, markers] of runs) {
    const fate = other === runId ? 'running' : await run.fateOf(other);
    if (fate === 'failed') await removeFilesOfRun(storage, other);
    if (fate !== 'running') for (const marker of markers) await storage.removeMarker(marker);
  }
  if (!runs.get(runId)?.some(({ name }) => name === own.name)) await storage.placeMarker(own);
}
