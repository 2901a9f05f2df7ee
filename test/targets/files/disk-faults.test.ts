import realFs from 'node:fs/promises';
import { constants } from 'node:os';
import { ChangeStreamStrategy, FileDFWriter, IncrementalStrategy, t } from 'tidemark';
import { beforeEach, expect, it, onTestFinished, vi } from 'vitest';
import { LocalFolder } from '../../../src/targets/files/storage/local-folder.js';
import { itemsUpTo, mirrored } from '../../changes/mirror.js';
import { replaceFileCalls } from '../../support/file-system.js';
import { withItems } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';
import { filesIn, idsIn } from './folders.js';

const disk = { check: (_path: string): void => {} };

beforeEach(() => {
  const fs: any = { ...realFs };
  const faulty =
    (call: (...args: any[]) => Promise<any>, path?: string) =>
    async (...args: any[]) => (disk.check(path ?? String(args[0])), call(...args));
  const open = async (path: string, ...rest: unknown[]) => {
    const file = await faulty(fs.open)(path, ...rest);
    for (const name of ['appendFile', 'sync']) file[name] = faulty(file[name].bind(file), path);
    return file;
  };
  replaceFileCalls({ open, rename: faulty(fs.rename), writeFile: faulty(fs.writeFile), rm: faulty(fs.rm) });
  return () => void (disk.check = () => {});
});

/** As Node gives them: it has no name for EDQUOT or ESTALE. */
const FAULTS = [
  { code: 'ENOSPC' },
  { errno: -constants.errno.EDQUOT },
  { code: 'EMFILE' },
  { errno: -constants.errno.ESTALE },
];

it('follows through a disk that fails, and leaves each row once', async () => {
  const { items, reader, store } = await mirrored();
  const path = await tempFolder();
  const writer = new FileDFWriter({ path, format: 'jsonl' });
  await items.insertMany(itemsUpTo(3));
  const stop = new AbortController();
  let attempts = 0;
  await new ChangeStreamStrategy({ store, intervalMs: 20 }).follow(
    async () => {
      const fault = FAULTS[attempts++];
      disk.check = (file) => {
        if (fault && file.startsWith(path) && file.endsWith('.tmp')) throw Object.assign(new Error('no'), fault);
      };
      await writer.run(await reader.run());
      stop.abort();
    },
    { signal: stop.signal },
  );
  expect([attempts, await idsIn(path)]).toEqual([FAULTS.length + 1, [0, 1, 2]]);
});

it('leaves no half file and no row twice, from whichever call on the disk fails', async () => {
  const { items, reader, strategy } = await mirrored();
  const path = await tempFolder();
  const writer = new FileDFWriter({ path, format: 'jsonl' });
  const sync = () => strategy.run(async () => writer.run(await reader.run()));
  await sync();
  const ids: number[] = [];
  for (let hasFailed = true; hasFailed;) {
    await items.insertOne({ _id: ids.length, n: 0 });
    let calls = ids.push(ids.length);
    hasFailed = false;
    disk.check = (file) => {
      if (!file.startsWith(path) || --calls > 0) return;
      hasFailed = true;
      throw Object.assign(new Error('no'), FAULTS[0]);
    };
    await sync().catch((error) => expect(error).toMatchObject({ reason: 'diskFull' }));
    disk.check = () => {};
    await sync();
    expect(await idsIn(path)).toEqual(ids);
    expect((await filesIn(path)).filter((name) => name.endsWith('.tmp'))).toEqual([]);
  }
  expect(ids.length).toBeGreaterThan(10);
});

it('names what an overwrite under a mark has left, though its marker cannot be removed either', async () => {
  const { reader } = await withItems([{ _id: 1 }]);
  const { store } = await mirrored();
  const writer = new FileDFWriter({ path: await tempFolder(), format: 'jsonl', ifExists: 'overwrite' });
  const { files } = await writer.run(await reader({ _id: t.integer() }).run());
  onTestFinished(() => void vi.restoreAllMocks());
  for (const call of ['remove', 'removeMarker'] as const)
    vi.spyOn(LocalFolder.prototype, call).mockRejectedValue(Object.assign(new Error('no'), { code: 'EACCES' }));
  const marked = reader({ _id: t.integer() }, { hwm: { name: 'ids', expression: '_id' } });
  await expect(
    new IncrementalStrategy({ store }).run(async () => writer.run(await marked.run())),
  ).rejects.toMatchObject({
    reason: 'earlierFilesKept',
    facts: { files: [files[0].slice(writer.path.length + 1)] },
  });
});
