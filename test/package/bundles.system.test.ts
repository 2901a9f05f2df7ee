import { cp, mkdir, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { build, type BuildOptions } from 'esbuild';
import ts from 'typescript';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { freePort } from '../../servers/free-port.js';
import { startRedis } from '../../servers/redis.js';
import { ROOT, run, snapshotWorkingTree } from '../support/package.js';
import { freshPostgres } from '../support/postgres.js';
import { range, withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

const manifest = JSON.parse(await readFile(join(ROOT, 'package.json'), 'utf8'));
const PEERS = Object.keys(manifest.peerDependencies);
/** As in docs/installing.md. The driver itself needs it in an ES module. */
const BANNER = "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);";

let built: string;

beforeAll(async () => {
  built = await mkdtemp(join(tmpdir(), 'tidemark-built-'));
  await snapshotWorkingTree(built);
  await symlink(join(ROOT, 'node_modules'), join(built, 'node_modules'), 'junction');
  await run(built, process.execPath, join('scripts', 'build.js'));
});
afterAll(() => rm(built, { recursive: true, force: true }));

async function link(folder: string, packages: readonly string[]): Promise<void> {
  for (const name of packages) {
    await mkdir(dirname(join(folder, 'node_modules', name)), { recursive: true });
    await symlink(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name), 'junction');
  }
}

/** A project with the programs of `consumers/`, the built package, its dependencies, and these other packages. */
async function projectWith(...packages: string[]): Promise<string> {
  const project = await tempFolder();
  await cp(join(import.meta.dirname, 'consumers'), project, { recursive: true });
  for (const part of ['dist', 'package.json'])
    await cp(join(built, part), join(project, 'node_modules', 'tidemark', part), { recursive: true });
  await link(project, [...Object.keys(manifest.dependencies), ...packages]);
  return project;
}

describe.each(['esm', 'cjs'] as const)('a minified %s bundle', (format) => {
  /** Bundles into a folder with no `node_modules` but the externals. Gives the call that runs it there. */
  async function bundle(project: string, entry: string, { external = [] }: BuildOptions = {}) {
    const folder = await tempFolder();
    const outfile = join(folder, format === 'esm' ? 'job.mjs' : 'job.cjs');
    const { warnings } = await build({
      entryPoints: [join(project, entry)],
      outfile,
      bundle: true,
      minify: true,
      platform: 'node',
      format,
      external,
      // As is often advised for Lambda. It picks the ES build of class-transformer.
      ...(format === 'esm' && { mainFields: ['module', 'main'] }),
      banner: { js: format === 'esm' ? BANNER : '' },
    });
    expect(warnings).toEqual([]);
    await link(folder, external);
    return async (...args: string[]) => JSON.parse(await run(folder, process.execPath, outfile, ...args));
  }

  it('copies a collection with no peer installed, and says which are missing', async () => {
    const rows = range(50).map((_id) => ({ _id, name: `item ${_id}` }));
    const { uri, db } = await withItems(rows);
    const start = await bundle(await projectWith(), 'copy.mjs');
    expect(await start(uri)).toEqual({
      copied: [50, 0],
      inParquet: 50,
      names: ['ITEM 0'],
      warnings: [],
      refused: expect.stringContaining('The server refused the request'),
      arrow: expect.stringMatching(/as an external.*npm install apache-arrow/),
      bullmq: expect.stringContaining('npm install bullmq ioredis'),
    });
    expect(await db.collection('copy').find().toArray()).toEqual(rows);
  });

  it('holds pg, or says how to install it', async () => {
    const [source, target] = [await withItems(range(3).map((_id) => ({ _id }))), await freshPostgres()];
    const copyWith = async (...peers: string[]) =>
      (await bundle(await projectWith(...peers), 'postgres.mjs'))(source.uri, target.uri);
    expect(await copyWith('pg')).toContain('npm install pg pg-copy-streams');
    expect(await copyWith('pg', 'pg-copy-streams')).toBe(3);
    expect(await target.sql('select _id from items')).toHaveLength(3);
  });

  it('holds the AWS SDK, or says how to install it', async () => {
    const { uri } = await withItems(range(3).map((_id) => ({ _id })));
    vi.stubEnv('AWS_EC2_METADATA_DISABLED', 'true');
    const endpoint = `http://127.0.0.1:${await freePort()}`;
    const s3 = { endpoint, region: 'us-east-1', credentials: { accessKeyId: 'key', secretAccessKey: 'secret' } };
    const writeWith = async (...peers: string[]) =>
      (await bundle(await projectWith(...peers), 's3.mjs'))(uri, 's3://lake/a', JSON.stringify(s3));
    expect(await writeWith()).toContain('npm install @aws-sdk/client-s3');
    expect(await writeWith('@aws-sdk/client-s3')).toContain('unreachable or failing (connect ECONNREFUSED');
  });

  it('holds BullMQ, and uses Arrow as an external', async () => {
    const { uri, db } = await withItems(range(3).map((_id) => ({ _id })));
    const { host, port, stop } = await startRedis();
    onTestFinished(stop);
    const start = await bundle(await projectWith(...PEERS), 'peers.mjs', { external: ['apache-arrow'] });
    expect(await start(uri, `redis://${host}:${port}`)).toEqual({ ids: [0, 1, 2] });
    expect(await db.collection('copy').countDocuments()).toBe(3);
  });
});

it.each(['mongoose8', 'mongoose'])('has declarations that fit %s, under the strictest settings', async (mongoose) => {
  const project = await projectWith(...PEERS, '@types/node');
  await symlink(join(ROOT, 'node_modules', mongoose), join(project, 'node_modules', 'mongoose'), 'junction');
  const entries = Object.keys(manifest.exports).filter((entry) => !entry.endsWith('.json'));
  await writeFile(join(project, 'all.mts'), entries.map((entry) => `import 'tidemark${entry.slice(1)}';`).join(''));
  const program = ts.createProgram([join(project, 'all.mts'), join(project, 'mongoose.mts')], {
    module: ts.ModuleKind.NodeNext,
    strict: true,
    exactOptionalPropertyTypes: true,
    noUncheckedSideEffectImports: true,
  });
  // The other packages are linked, and so lie elsewhere.
  const ours = program.getSourceFiles().filter(({ fileName }) => fileName.includes(basename(project)));
  expect(ours.length).toBeGreaterThan(20);
  // Users need not have @types/pg.
  expect(ours.filter(({ text }) => /['"]pg(-copy-streams)?['"]/.test(text)).map(({ fileName }) => fileName)).toEqual(
    [],
  );
  const diagnostics = ours.flatMap((file) => program.getSemanticDiagnostics(file));
  expect(ts.formatDiagnostics(diagnostics, ts.createCompilerHost({}))).toBe('');
});
