import { BaseSequencer, type TestSpecification } from 'vitest/node';
import { tierOf, TIERS } from './test-files.js';

/** The files that take over 20 seconds on two cores, the slowest first. */
const SLOWEST = [
  'package/package',
  'mongodb/sharded',
  'strategies/histories',
  'reader/steady-reads',
  'strategies/crashes',
  'changes/kills',
  'jobs/faults',
  'reader/resume',
  'cli/init',
  'jobs/many-streams',
  'partition/partitions',
  'changes/leases',
  'targets/losses',
  'jobs/resync-rules',
  'jobs/evolve',
  'jobs/fields-resync',
  'targets/delta/seeded',
  's3/s3',
  'targets/mongodb/changes-sharded',
  'changes/history',
  'bullmq/bullmq',
  'package/bundles',
  'package/manual',
  'targets/mongodb/write-concern',
  'targets/contract',
  'targets/files/changes',
  'targets/mongodb/changes',
  'cli/cli',
  'verify/collection',
  'jobs/fields',
  'verify/damage',
  'changes/windows',
  'verify/live',
  'changes/stopping',
  'codec/codec-properties',
  'reader/warnings',
];

function rankOf({ moduleId }: TestSpecification): number {
  const path = moduleId.replace(/(\.unit|\.system)?\.test\.ts$/, '');
  const rank = SLOWEST.findIndex((name) => path.endsWith(`/test/${name}`));
  return rank < 0 ? SLOWEST.length : rank;
}

/** A worker is kept only while the next file is of its own project. */
function groupOf({ moduleId }: TestSpecification): number {
  return -TIERS.indexOf(tierOf(moduleId));
}

/** A clean checkout has no timings to sort by, and a slow file that starts late leaves the other workers idle. */
export class SlowestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    return (await super.sort(files)).sort((a, b) => groupOf(a) - groupOf(b) || rankOf(a) - rankOf(b));
  }
}
