import { verify, type VerifyOptions } from 'tidemark';
import { expect } from 'vitest';
import { EQUAL, examplesOf } from './copies.js';

/** Gives what was wrong, after showing that a repair leaves nothing. */
export async function mended(options: VerifyOptions<any>) {
  const found = await verify(options);
  await verify({ ...options, repair: true });
  expect(await verify(options)).toMatchObject(EQUAL);
  return examplesOf(found).map(({ id, kind, paths }) => [id, kind, ...paths]);
}
