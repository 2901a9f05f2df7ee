import { it } from 'vitest';
import { SEED } from '../support/arbitraries.js';
import { hasPip } from '../support/pyarrow.js';
import { trySeededHistory } from '../targets/delta/seeded.js';
import { folder } from './server.js';

it.runIf(hasPip).for([true, false])(
  'keeps a Delta table through random writes, kills, compactions and new fields (deletionVectors: %s)',
  async (deletionVectors) => {
    const { path, s3 } = folder();
    await trySeededHistory(SEED + 100 + Number(deletionVectors), { path, s3, deletionVectors }, 1);
  },
);
