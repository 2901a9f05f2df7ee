import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { decodeText, hasCode, readSmallFile } from '../src/support/files.js';
import type { HWMLease } from './store.js';
import { leaseFrom } from './stored-lease.js';
import { swapFile } from './swap-file.js';

const FILE_NAME = 'lease.json';
const MAX_BYTES = 65_536;

/** Each lease has a folder of its own, so that a renewal does not list the drafts of every mark. */
export async function readLease(folder: string): Promise<HWMLease | undefined> {
  try {
    const bytes = await readSmallFile(join(folder, FILE_NAME), MAX_BYTES);
    const stored: unknown = JSON.parse((bytes && decodeText(bytes)) ?? '');
    return stored === null ? undefined : leaseFrom(stored);
  } catch (error) {
    if (error instanceof SyntaxError) return leaseFrom(undefined);
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}

/** It takes no lock, which a killed runner would leave in the way. */
export async function swapLease(folder: string, lease?: HWMLease, expectedToken?: string): Promise<boolean> {
  const compose = async (): Promise<string | undefined> =>
    (await readLease(folder))?.token === expectedToken ? `${JSON.stringify(lease ?? null)}\n` : undefined;
  await mkdir(folder, { recursive: true });
  return swapFile(join(folder, FILE_NAME), compose);
}
