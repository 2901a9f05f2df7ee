import { execFileSync } from 'node:child_process';
import { mkdir, readdir, symlink, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { findMicromamba, installedPath, installFromConda } from '../../servers/conda.js';
import { isExecutable } from '../../servers/executable.js';
import { findMongod, MONGOD_PACKAGE } from '../../servers/find-mongod.js';
import { freePort } from '../../servers/free-port.js';
import { tempFolder } from '../support/temp-folder.js';

const micromamba = findMicromamba(process.env.PATH ?? '');
let folder: string;
let messages: string[];

beforeEach(async () => {
  folder = await tempFolder();
  messages = [];
  vi.stubEnv('TIDEMARK_SERVER_CACHE', join(folder, 'cache'));
  vi.stubEnv('MONGOMS_DOWNLOAD_DIR', join(folder, 'downloads'));
  vi.stubEnv('MONGOMS_RUNTIME_DOWNLOAD', 'false');
  vi.stubEnv('MONGOMS_SYSTEM_BINARY', undefined);
  vi.stubEnv('MONGOMS_DOWNLOAD_URL', undefined);
  // A version that this machine's own cache will not hold.
  vi.stubEnv('MONGOMS_VERSION', '7.0.999');
});

const find = (): Promise<string> =>
  findMongod({ searchPath: join(folder, 'bin'), log: (message) => messages.push(message) });

async function putExecutable(path: string): Promise<string> {
  await mkdir(dirname(path), { recursive: true });
  await writeFile(path, '#!/bin/sh\n', { mode: 0o755 });
  return path;
}

describe.skipIf(process.platform === 'win32')('findMongod', () => {
  test('prefers MONGOMS_SYSTEM_BINARY to the PATH, and the PATH to conda-forge', async () => {
    const installed = await putExecutable(installedPath(MONGOD_PACKAGE));
    expect(await find()).toBe(installed);

    const onPath = await putExecutable(join(folder, 'bin', 'mongod'));
    expect(await find()).toBe(onPath);

    const named = await putExecutable(join(folder, 'my-mongod'));
    vi.stubEnv('MONGOMS_SYSTEM_BINARY', named);
    expect(await find()).toBe(named);
    expect(messages).toEqual([]);
  });

  test('refuses a wrong MONGOMS_SYSTEM_BINARY rather than run another server', async () => {
    await putExecutable(join(folder, 'bin', 'mongod'));
    vi.stubEnv('MONGOMS_SYSTEM_BINARY', join(folder, 'absent'));
    await expect(find()).rejects.toThrow(/MONGOMS_SYSTEM_BINARY is .*absent, which is not an executable/);
  });

  test.skipIf(!micromamba)('turns to conda-forge when the download fails', async () => {
    await mkdir(join(folder, 'bin'));
    await symlink(micromamba!, join(folder, 'bin', 'micromamba'));
    vi.stubEnv('MONGOMS_RUNTIME_DOWNLOAD', 'true');
    vi.stubEnv('MONGOMS_DOWNLOAD_MIRROR', `https://127.0.0.1:${await freePort()}`);

    const mongod = await find();
    expect(execFileSync(mongod, ['--version'], { encoding: 'utf8' })).toContain('db version v8.0.');
    expect(await find()).toBe(mongod);
    expect(messages).toEqual([expect.stringContaining('download site'), expect.stringContaining('conda-forge')]);
  });

  test('says what failed and what to install when nothing works', async () => {
    await expect(find()).rejects.toThrow(
      /switched off by MONGOMS_RUNTIME_DOWNLOAD\n.*needs micromamba.*\nInstall MongoDB/,
    );
  });
});

describe.skipIf(!micromamba)('installFromConda', () => {
  test('leaves one environment when installations race', async () => {
    const wanted = { name: 'bzip2', version: '1.0', executable: 'bzip2' };
    const paths = await Promise.all([installFromConda(micromamba!, wanted), installFromConda(micromamba!, wanted)]);
    expect(paths.map(isExecutable)).toEqual([true, true]);
    expect(await readdir(join(folder, 'cache'))).toEqual(['bzip2-1.0', expect.stringMatching(/^bzip2-1.0-/)]);
  });

  test('keeps nothing of one that fails', async () => {
    const wanted = { ...MONGOD_PACKAGE, version: '0.999' };
    await expect(installFromConda(micromamba!, wanted)).rejects.toThrow(/micromamba create failed: .*0\.999/s);
    expect(await readdir(join(folder, 'cache'))).toEqual([]);
  });
});
