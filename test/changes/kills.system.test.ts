import { describe, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { collectionCopy, folderCopy } from './copies.js';
import { handOver, killAtRandom } from './scenarios.js';

describe.each([
  ['a collection', collectionCopy],
  ['files', folderCopy],
])('under random traffic, the copy in %s ends equal to its source', (_, copyIn) => {
  it('though its follower is killed at random', async () => {
    const source = await freshDatabase();
    await killAtRandom(source, await copyIn(source));
  });

  it('when a standby takes over', async () => {
    const source = await freshDatabase();
    await handOver(source, await copyIn(source));
  });
});
