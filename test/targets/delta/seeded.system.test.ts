import { describe, it } from 'vitest';
import { SEED } from '../../support/arbitraries.js';
import { hasPip } from '../../support/pyarrow.js';
import { tempFolder } from '../../support/temp-folder.js';
import { trySeededHistory } from './seeded.js';

const RUNS = Number(process.env.PROPERTY_RUNS ?? 1);
const OPTIONS = [{ retention: '1s' }, { deletionVectors: false }, { partitionBy: ['part'] }];
const CASES = Array.from({ length: RUNS }, () => OPTIONS)
  .flat()
  .map((options, i) => [SEED + i, options] as const);

// test/s3/ has the same on S3, where a server is at hand.
describe.runIf(hasPip)('after random writes, kills, compactions and new fields', () => {
  it.for(CASES)('delta-rs and Polars read the rows of the source (seed %i, %j)', async ([seed, options]) => {
    await trySeededHistory(seed, { path: await tempFolder(), ...options }, 2);
  });
});
