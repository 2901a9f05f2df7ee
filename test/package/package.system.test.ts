import { cp, mkdtemp, readdir, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { findMicromamba } from '../../servers/conda.js';
import { findServer } from '../../servers/find-server.js';
import { freshDatabase } from '../support/database.js';
import { ROOT, run, snapshotWorkingTree } from '../support/package.js';
import { copyAsInReadme, copyStandalone, copyWhileWritten } from './three-commands.js';

const FORMATS = { module: /from 'tidemark'/, commonjs: /require\("tidemark"\)/ };

const MAIN = `
import { runDemo } from './demo.js';
import type { Order } from './job.js';

// @ts-expect-error Were the row type any, this would compile.
export const total = (order: Order): number => order.total;

void runDemo(process.argv[2]);
`;

const TSCONFIG = { compilerOptions: { strict: true, skipLibCheck: false, module: 'NodeNext', target: 'ES2022' } };

const NEWEST_LTS = { name: 'nodejs', version: '26', executable: 'node' };

const WITH_INSTALL = { timeout: 240_000 };

let repository: string;
let projects: string;

beforeAll(async () => {
  repository = await mkdtemp(join(tmpdir(), 'tidemark-repository-'));
  projects = await mkdtemp(join(tmpdir(), 'tidemark-projects-'));
  await snapshotWorkingTree(repository);
});
afterAll(() => Promise.all([repository, projects].map((folder) => rm(folder, { recursive: true, force: true }))));

async function tarball(): Promise<string> {
  await symlink(join(ROOT, 'node_modules'), join(repository, 'node_modules'), 'junction');
  await run(repository, 'npm', 'pack');
  return join(
    repository,
    (await readdir(repository)).find((file) => file.endsWith('.tgz'))!,
  );
}

async function gitUrl(): Promise<string> {
  return `git+${pathToFileURL(repository).href}`;
}

async function install(...specs: string[]): Promise<string> {
  const project = await mkdtemp(join(projects, 'project-'));
  await writeFile(join(project, 'package.json'), '{}');
  await run(project, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', ...specs, '@types/node@20');
  return project;
}

let fromTarball: Promise<string> | undefined;

/** One project for several tests, with the peers for PostgreSQL. */
function installTarball(): Promise<string> {
  return (fromTarball ??= tarball().then((spec) => install(spec, 'pg', 'pg-copy-streams')));
}

/** Compiles a copy of the example in each module format. */
async function compileExample(project: string): Promise<void> {
  for (const type of Object.keys(FORMATS)) {
    await cp(join(ROOT, 'examples', 'shop'), join(project, type), { recursive: true });
    await writeFile(join(project, type, 'package.json'), JSON.stringify({ type }));
    await writeFile(join(project, type, 'main.ts'), MAIN);
  }
  await writeFile(join(project, 'tsconfig.json'), JSON.stringify(TSCONFIG));
  await run(project, process.execPath, join(ROOT, 'node_modules', 'typescript', 'bin', 'tsc'));
}

test.for([
  ['the packed tarball', installTarball],
  ['the git URL', async () => install(await gitUrl())],
] as const)(
  'installed from %s, the main job compiles and runs by import and require',
  WITH_INSTALL,
  async ([, installed]) => {
    const project = await installed();
    await compileExample(project);
    const shipped = await readdir(join(project, 'node_modules', 'tidemark'));
    expect(shipped).toEqual(expect.arrayContaining(['LICENSE', 'dist']));
    expect(shipped).not.toContain('test');

    expect(await run(project, join('node_modules', '.bin', 'tidemark'), '--version')).toMatch(/^\d+\.\d+\.\d+/);
    const withoutPeer = "require('tidemark/arrow').fromArrow({ batches: [], schema: { fields: [{}] } })";
    await expect(run(project, process.execPath, '--eval', withoutPeer)).rejects.toThrow('npm install apache-arrow');

    const { uri, db } = await freshDatabase();
    await db.collection('orders').insertOne({ mine: true });

    for (const [type, loadsPackage] of Object.entries(FORMATS)) {
      expect(await readFile(join(project, type, 'job.js'), 'utf8')).toMatch(loadsPackage);
      const output = await run(project, process.execPath, join(type, 'main.js'), uri);
      expect(output.match(/(?<=rows +)\d.*/g)).toEqual([
        '8000 (8000 inserted, 0 updated)',
        '240 (200 inserted, 40 updated)',
        '0 (0 inserted, 0 updated)',
      ]);
      expect(output).toContain('The copy holds 8200 orders');
      expect(output).toContain(`the one is gone, and the other's note is "Ring twice"`);
      expect(output).toContain('was different at items[0].qty');
      expect(output).toMatch(/8199 orders: 0 missing, 0 different, 0 extra, 0 repaired\n/);
      expect(output).toContain('has the field coupon: "SPRING", and is not rescued');
    }

    // The example leaves a user's database as it found it.
    expect((await db.collections()).map((collection) => collection.collectionName)).toEqual(['orders']);
    expect(await db.collection('orders').find().toArray()).toMatchObject([{ mine: true }]);
  },
);

test.for([
  ['an odd database that is being written', copyWhileWritten],
  ['a standalone server', copyStandalone],
] as const)(
  'init, run --follow and verify give an equal copy of %s, in PostgreSQL and in MongoDB',
  WITH_INSTALL,
  async ([, scenario]) => scenario(await installTarball()),
);

test("the README's three commands, as it spells them, give an equal copy", WITH_INSTALL, async () =>
  copyAsInReadme(await installTarball(), process.execPath),
);

test.skipIf(!findMicromamba(process.env.PATH ?? ''))(
  `the README's three commands do so on Node ${NEWEST_LTS.version}, from conda-forge`,
  WITH_INSTALL,
  async () => {
    const search = { executable: 'node', conda: NEWEST_LTS, isUsable: () => false, remedy: 'Check the network.' };
    const [project, node] = await Promise.all([installTarball(), findServer(search)]);
    expect(await run(project, node, '--version')).toMatch(`v${NEWEST_LTS.version}.`);
    await copyAsInReadme(project, node);
  },
);
