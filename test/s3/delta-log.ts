import { describe, expect, it } from 'vitest';
import { openStorage } from '../../src/targets/files/storage/index.js';
import { logCases } from '../targets/delta/log-cases.js';
import { clientWith, folder } from './server.js';

describe('the log of a Delta table', () => {
  logCases(async () => {
    const { path, s3 } = folder();
    return openStorage(path, s3);
  });

  it('knows its own file when the answer was lost', async () => {
    const client = clientWith(async (_, input, send) => {
      if (input.Key?.endsWith('/a') && input.IfNoneMatch) await send();
      return send();
    });
    expect(await openStorage(folder().path, client).create('a', Buffer.from('ours'))).toBe(true);
  });

  it('refuses a store that would replace a commit', async () => {
    const { path, names } = folder();
    const client = clientWith((_, input, send) => (delete input.IfNoneMatch, send()));
    const creating = openStorage(path, client).create('a', Buffer.from('ours'));
    await expect(creating).rejects.toMatchObject({ reason: 'noConditionalWrites' });
    expect(await names()).toEqual([]);
  });
});
