import { expect, it } from 'vitest';
import { freshPostgres } from '../support/postgres.js';

it('connects at its first use, and again after close', async () => {
  const { postgres } = await freshPostgres();
  expect(await postgres.check()).toBe(postgres);
  await postgres.close();
  expect(await postgres.check()).toBe(postgres);
});
