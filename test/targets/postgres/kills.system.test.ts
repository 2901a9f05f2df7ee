import { describe, it } from 'vitest';
import type { Copy } from '../../changes/copies.js';
import { killAtRandom, liveThrough } from '../../changes/scenarios.js';
import { freshDatabase } from '../../support/database.js';
import { freshPostgres, type TestPostgres } from '../../support/postgres.js';

function tableCopy({ uri, sql }: TestPostgres): Copy {
  return { program: 'follow-to-table', address: uri, rows: () => sql('select * from copy') };
}

describe('under random traffic, the copy in a table ends equal to its source', () => {
  it('though its follower is killed at random', async () => {
    await killAtRandom(await freshDatabase(), tableCopy(await freshPostgres()));
  });

  it('though its connections are cut', async () => {
    const target = await freshPostgres();
    const cut = () =>
      target.sql(
        `select pg_terminate_backend(pid) from pg_stat_activity
        where datname = current_database() and pid <> pg_backend_pid() and backend_type = 'client backend'`,
      );
    await liveThrough(await freshDatabase(), tableCopy(target), [cut, cut]);
  });
});
