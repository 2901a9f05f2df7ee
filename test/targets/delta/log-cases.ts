import { Readable } from 'node:stream';
import { expect, it } from 'vitest';
import { pathOf, removalOf, type Action, type AddFile } from '../../../src/targets/delta/log/actions.js';
import { DeltaLog } from '../../../src/targets/delta/log/delta-log.js';
import { protocolFor } from '../../../src/targets/delta/log/features.js';
import { commitName } from '../../../src/targets/delta/log/listing.js';
import type { Snapshot } from '../../../src/targets/delta/log/snapshot.js';
import type { Storage } from '../../../src/targets/files/storage/storage.js';

export const METADATA = {
  id: 'af23c9d7-fff1-4a5a-a2c8-55c59bd782aa',
  format: { provider: 'parquet', options: {} },
  schemaString: JSON.stringify({ type: 'struct', fields: [{ name: 'n', type: 'long', nullable: true, metadata: {} }] }),
  partitionColumns: [],
  configuration: { 'delta.enableDeletionVectors': 'true' },
};
export const CREATE: Action[] = [{ protocol: protocolFor(true) }, { metaData: METADATA }];

export function fileNamed(name: string): AddFile {
  return { path: pathOf(name), partitionValues: {}, size: 1, modificationTime: 1, dataChange: true };
}

export async function commit(log: DeltaLog, ...actions: Action[]): Promise<Snapshot> {
  const result = await log.commit(await log.refresh(), actions);
  expect(result.kind).toBe('committed');
  return result.snapshot!;
}

export function put(storage: Storage, name: string, content: string | Uint8Array): Promise<void> {
  return storage.write(name, Readable.from([Buffer.from(content)]));
}

async function namesIn(storage: Storage, folder: string, after?: string): Promise<string[]> {
  const names: string[] = [];
  for await (const { name } of storage.entries(folder, after)) names.push(name);
  return names.sort();
}

/** A log that stops for `meanwhile` just before or after it puts its commit. */
function frozenLog(storage: Storage, when: 'before' | 'after', meanwhile: () => Promise<unknown>): DeltaLog {
  const create: Storage['create'] = async (name, bytes) => {
    if (when === 'before') await meanwhile();
    const isCreated = await storage.create(name, bytes);
    if (when === 'after') await meanwhile();
    return isCreated;
  };
  return new DeltaLog(Object.assign(Object.create(storage), { create }));
}

async function moveOnAndClean(log: DeltaLog): Promise<void> {
  await commit(log, { add: fileNamed('x') });
  await log.checkpoint(await commit(log, { add: fileNamed('y') }));
  await log.clean(Infinity);
}

/** What the log needs of each kind of storage. */
export function logCases(open: () => Promise<Storage>): void {
  it('creates a file once, reads its parts, and lists hidden files', async () => {
    const storage = await open();
    expect(await storage.create('_a/b', Buffer.from('012345'))).toBe(true);
    expect(await storage.create('_a/b', Buffer.from('other'))).toBe(false);
    await put(storage, '_a/c/.d', 'x');
    const parts = [undefined, { from: 2, length: 3 }, { from: 4, length: 9 }, { from: 7, length: 1 }];
    const read = await Promise.all(parts.map((part) => storage.read('_a/b', part)));
    expect(read.map((bytes) => Buffer.from(bytes!).toString())).toEqual(['012345', '234', '45', '']);
    expect(await namesIn(storage, '')).toEqual(['_a/b', '_a/c/.d']);
    expect(await namesIn(storage, '_a/', '_a/b')).toEqual(['_a/c/.d']);
    expect(await namesIn(storage, 'none/')).toEqual([]);
  });

  it('loses no commit of racing writers', async () => {
    const storage = await open();
    await commit(new DeltaLog(storage), ...CREATE);
    const write = async (name: string) => {
      const log = new DeltaLog(storage);
      for (let base = await log.refresh(); ;) {
        const result = await log.commit(base, [{ add: fileNamed(name) }]);
        if (result.kind === 'committed') return;
        expect(result.commits).toHaveLength(result.snapshot!.version - base!.version);
        base = result.snapshot;
      }
    };
    await Promise.all(['a', 'b', 'c'].map(write));
    const { version, files } = (await new DeltaLog(storage).refresh())!;
    expect([version, ...[...files.keys()].sort()]).toEqual([3, 'a', 'b', 'c']);
  });

  it.each([
    ['before', 'conflict', ['x', 'y']],
    ['after', 'committed', ['late', 'x', 'y']],
  ] as const)('takes a log that is cleaned just %s the put for: %s', async (when, kind, names) => {
    const storage = await open();
    const other = new DeltaLog(storage);
    const base = await commit(other, ...CREATE);
    const log = frozenLog(storage, when, () => moveOnAndClean(other));
    expect((await log.commit(base, [{ add: fileNamed('late') }])).kind).toBe(kind);
    expect([...(await log.refresh())!.files.keys()]).toEqual(names);
    expect(await storage.read(commitName(1))).toBeUndefined();
    expect(await other.commit(base, [])).toMatchObject({ kind: 'conflict', commits: undefined });
    expect(await other.commit(undefined, CREATE)).toMatchObject({ kind: 'conflict', commits: undefined });
  });

  it('notices a log that was restored, replaced or removed, and leaves no commit in it', async () => {
    const storage = await open();
    const log = new DeltaLog(storage);
    await commit(log, ...CREATE);
    const base = await commit(log, { add: fileNamed('a') });
    expect(await log.refresh()).toBe(base);
    const frozen = frozenLog(storage, 'before', async () => {
      await storage.remove([commitName(1)]);
      await commit(new DeltaLog(storage), { add: fileNamed('b') });
    });
    expect((await frozen.commit(base, [{ remove: removalOf(fileNamed('a'), true) }])).kind).toBe('conflict');
    expect(await log.refresh()).toMatchObject({ version: 1, files: new Map([['b', fileNamed('b')]]) });
    await storage.remove([commitName(1)]);
    expect((await log.refresh())!.version).toBe(0);
    await storage.remove([commitName(0)]);
    expect(await log.refresh()).toBeUndefined();
  });
}
