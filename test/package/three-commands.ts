import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp } from 'node:fs/promises';
import { delimiter, dirname, join } from 'node:path';
import { MongoClient } from 'mongodb';
import { expect, onTestFinished } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { run } from '../support/package.js';
import { freshPostgres } from '../support/postgres.js';
import { startStandalone } from '../support/standalone.js';
import { tempFolder } from '../support/temp-folder.js';
import { commandsIn, snippetsOf } from './manual.js';
import { documentsIn, documentsInTable, fillOddDatabase, keepWriting } from './odd-database.js';

const PATIENCE = { timeout: 60_000, interval: 250 };

/** Runs `init` of the package that `project` has installed, and gives the other commands for its job. */
async function init(project: string, uri: string, to: string) {
  const [cwd, command] = [await tempFolder(), join(project, 'node_modules', '.bin', 'tidemark')];
  const json = async (...args: string[]) => JSON.parse(await run(cwd, command, ...args, '--json'));
  const streams: { collection: string; target: string }[] = (await json('init', '--uri', uri, '--to', to)).streams;
  const follow = () => {
    const child = spawn(command, ['run', 'job.yml', '--follow'], { cwd });
    let output = '';
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (output += chunk));
    let isClosed = false;
    const ended = once(child, 'close').then(() => (isClosed = true));
    onTestFinished(async () => void (child.kill('SIGKILL'), await ended));
    const stop = async () => {
      child.kill('SIGTERM');
      await expect.poll(() => isClosed || output, PATIENCE).toBe(true);
      expect(child.exitCode, output).toBe(0);
      return output;
    };
    return { stop };
  };
  return { streams, json, follow };
}

/** Gives the README's first commands to a shell, letter for letter. Only the two addresses are the test's. */
export async function copyAsInReadme(project: string, node: string): Promise<void> {
  const [{ db, uri }, warehouse] = [await freshDatabase(), await freshPostgres()];
  await db.collection('items').insertMany([{ n: 1 }, { n: 2 }]);
  const [{ text }] = snippetsOf('sh', ({ page }) => page === 'README.md');
  const script = text.match(/^npx tidemark .*/gm)!.join('\n');
  expect(commandsIn(script).map((words) => words[2])).toEqual(['init', 'run', 'verify']);
  expect(text.match(/(?<=^export )\w+/gm)).toEqual(['MONGODB_URI', 'TARGET_URI']);

  // With --yes=false, npx runs the installed command or fails.
  const env = [`MONGODB_URI=${uri}`, `TARGET_URI=${warehouse.uri}`, 'npm_config_yes=false'];
  env.push(`PATH=${dirname(node)}${delimiter}${process.env.PATH}`);
  const folder = await mkdtemp(join(project, 'job-'));
  const shell = (commands: string) => run(folder, 'env', ...env, 'sh', '-ec', commands);
  expect(await shell('npx --call "node --version"')).toBe(await run(folder, node, '--version'));
  // Node prints its warnings, such as those of deprecation, after "(node:<pid>)".
  expect(await shell(`{\n${script}\n} 2>&1`)).not.toContain('(node:');
  expect(await documentsInTable(warehouse.sql, 'items', false)).toEqual(await documentsIn(db, 'items'));
}

export async function copyWhileWritten(project: string): Promise<void> {
  const [{ db, uri }, warehouse, mirror] = [await freshDatabase(), await freshPostgres(), await freshDatabase()];
  const names = await fillOddDatabase(db);
  const jobs = await Promise.all([warehouse.uri, mirror.uri].map((to) => init(project, uri, to)));
  for (const { streams } of jobs) expect(streams.map(({ collection }) => collection).sort()).toEqual(names);

  // This trusts neither verify nor any other part of the package.
  const untilEqual = async (collections: readonly string[]) => {
    const [tables, copies] = jobs.map(({ streams }) => streams.filter((each) => collections.includes(each.collection)));
    for (const { collection, target } of tables) {
      const rows = () => documentsInTable(warehouse.sql, target, collection === 'mixed');
      await expect.poll(rows, PATIENCE).toEqual(await documentsIn(db, collection));
    }
    for (const { collection, target } of copies)
      await expect.poll(() => documentsIn(mirror.db, target), PATIENCE).toEqual(await documentsIn(db, collection));
  };

  const traffic = keepWriting(db);
  const followers = jobs.map((job) => job.follow());
  try {
    // A snapshot has no mark, so its rows cannot be pending.
    await untilEqual(['early', 'readings']);
    await expect.poll(traffic.rounds, PATIENCE).toBeGreaterThan(4);
    for (const verdict of await Promise.all(jobs.map((job) => job.json('verify', 'job.yml'))))
      expect(verdict).toMatchObject({ ok: true, streams: names.map(() => ({ state: 'equal' })) });
  } finally {
    await traffic.stop();
  }

  await untilEqual(names);
  for (const output of await Promise.all(followers.map(({ stop }) => stop())))
    expect(output.match(/^\w+(?=: .*\(on its schedule\)$)/gm)?.sort(), output).toEqual(['early', 'readings']);
  for (const verdict of await Promise.all(jobs.map((job) => job.json('verify', 'job.yml'))))
    expect(verdict).toMatchObject({ ok: true, streams: names.map(() => ({ pending: 0 })) });
}

export async function copyStandalone(project: string): Promise<void> {
  const [server, warehouse, mirror] = [await startStandalone(), await freshPostgres(), await freshDatabase()];
  const client = new MongoClient(`${server.uri}shop`);
  onTestFinished(() => client.close().finally(server.stop));
  await client
    .db()
    .collection('items')
    .insertMany([{ n: 1 }, { n: 2 }]);
  const documents = await documentsIn(client.db(), 'items');
  const copyTo = async (to: string, rows: () => Promise<string[]>) => {
    const job = await init(project, `${server.uri}shop`, to);
    const follower = job.follow();
    await expect.poll(rows, PATIENCE).toEqual(documents);
    expect(await follower.stop()).toContain('running items on a schedule');
    expect(await job.json('verify', 'job.yml')).toMatchObject({ ok: true, streams: [{ kind: 'snapshot', rows: 2 }] });
  };
  await Promise.all([
    copyTo(warehouse.uri, () => documentsInTable(warehouse.sql, 'items', false)),
    copyTo(mirror.uri, () => documentsIn(mirror.db, 'items')),
  ]);
}
