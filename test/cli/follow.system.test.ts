import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { FileHWMStore } from 'tidemark';
import { expect, it, onTestFinished } from 'vitest';
import { startRedis } from '../../servers/redis.js';
import { runProgram, startCommand } from '../support/processes.js';
import { exactContents, range, withItems } from '../support/reading.js';
import { startStandalone } from '../support/standalone.js';
import { tempFolder } from '../support/temp-folder.js';

const JOB = `store: { path: state }
streams:
  - reader: { source: items, dfSchema: "_id INT, n INT", hwm: { name: items } }
    strategy: { type: changeStream, leaseMs: 2000 }
    writer: { target: copy }
`;

async function shop(job: string = JOB) {
  const database = await withItems(range(3).map((_id) => ({ _id, n: 0 })));
  const options = { cwd: await tempFolder(), env: { MONGODB_URI: database.uri, TERM: 'xterm', NO_COLOR: '' } };
  await writeFile(join(options.cwd, 'job.yml'), job);
  return {
    ...database,
    store: new FileHWMStore({ path: join(options.cwd, 'state') }),
    tidemark: (args: string) => runProgram('cli/main.ts', args.split(' '), options),
    start: (args: string, preload?: string) => startCommand(args.split(' '), { ...options, preload }),
  };
}

const soon = <Value>(look: () => Value) => expect.poll(look, { timeout: 20_000 });

it('follows until SIGTERM, and keeps its mark from being changed meanwhile', async () => {
  const { db, items, store, tidemark, start } = await shop();
  expect((await tidemark('run job.yml --dry-run --follow')).stdout).toMatch(/^items: a first copy of everything/);
  const { child, output, ended } = start('run job.yml --follow');
  await soon(() => output.stderr).toMatch(
    /^\S+Z tidemark: following items.*\n(\S+Z .*\n)*\S+Z items: 3 rows, 0 deleted\n$/,
  );

  const [reset, set, shown] = await Promise.all(
    ['reset items', 'set items 1700000000:1', 'show items --json'].map((args) => tidemark(`hwm ${args} --job job.yml`)),
  );
  expect(reset).toMatchObject({ code: 1, stderr: expect.stringContaining(`is in use by process ${child.pid}`) });
  expect(set).toMatchObject({ code: 2, stderr: expect.stringContaining('"items" follows the change stream') });
  expect(JSON.parse(shown.stdout)).toMatchObject({ kind: 'changes', runner: expect.stringContaining(`${child.pid}`) });

  await items.deleteOne({ _id: 0 });
  await soon(() => db.collection('copy').countDocuments()).toBe(2);
  child.kill('SIGTERM');
  expect([await ended, output.stdout]).toEqual([0, 'items: 3 rows, 1 deleted\n']);
  expect(await store.getLease('items')).toBeUndefined();
});

it("shows a change mark as a time, and resets it once its runner's lease has run out", async () => {
  const { store, tidemark } = await shop();
  const [, time] = /^items: 3 rows, 0 deleted \(mark (\S+Z)\)\n$/.exec((await tidemark('run job.yml')).stdout)!;
  expect((await tidemark('hwm list --store state')).stdout).toMatch(new RegExp(`\nitems +${time} +items`));
  await store.setLease('items', { token: 'a', runner: 'a dead one', renewedAt: new Date(), leaseMs: 200 }, undefined);
  expect(await tidemark('hwm reset items --store state')).toMatchObject({ code: 0 });
  expect([await store.get('items'), await store.getLease('items')]).toEqual([undefined, undefined]);
  await tidemark('hwm set items 1 --source items --expression _id --type number --store state');
  expect(await store.get('items')).toMatchObject({ kind: 'field', value: 1, expression: '_id' });
});

const MIXED_JOB = `${JOB}  - { name: all, reader: { source: items, dfSchema: _id INT }, writer: { target: all } }
  - { reader: { source: items, dfSchema: _id BOOLEAN, hwm: { name: broken } }, writer: { target: broken } }
`;

it.each([
  ['', '\x1b[31mfailed'],
  ['1', 'broken  failed'],
])('shows a table on a terminal, with NO_COLOR=%s, and exits with 1 after a failure', async (noColour, failed) => {
  const { start } = await shop(MIXED_JOB);
  const terminal = `process.stderr.isTTY = true; process.env.NO_COLOR = '${noColour}'`;
  const { child, output, ended } = start('run job.yml --follow', terminal);
  await soon(() => output.stderr).toMatch(/\nitems +\S*following\S* +3 +0 .*\nall +\S*done.*\nbroken +\S*failed/);
  expect(output.stderr).toContain(failed);
  expect(output.stderr).toMatch(/all will run once[^]*\dZ tidemark: the stream broken failed/);
  child.kill('SIGINT');
  expect([await ended, output.stdout]).toEqual([1, 'all: 3 rows (ran once)\nitems: 3 rows, 0 deleted\n']);
  expect(output.stderr.endsWith('\x1b[J\r')).toBe(true);
});

it("lets no stream's name begin a line of its own", async () => {
  const { start } = await shop(MIXED_JOB.replace(/name: (all|broken)/g, 'name: "$1\\nx"'));
  const { child, output, ended } = start('run job.yml --follow');
  await soon(() => output.stdout).toBe('all\\u000ax: 3 rows (ran once)\n');
  await soon(() => output.stderr).toContain('the stream broken\\u000ax failed');
  child.kill('SIGTERM');
  await ended;
  expect(output.stderr).toContain('following items, broken\\u000ax, until');
  expect(output.stderr).not.toMatch(/^\S+Z x/m);
});

it('logs each event once as JSON, on a terminal too, and leaves stdout to the result', async () => {
  const { start, tidemark } = await shop(MIXED_JOB.replace('_id INT, n INT', '_id INT'));
  const eventsIn = (text: string) => [...text.matchAll(/.*\n/g)].map(([line]) => JSON.parse(line));
  const preload = `process.stderr.isTTY = true; process.on('SIGTERM', () => process.emitWarning('odd'))`;
  const { child, output, ended } = start('run job.yml --follow --json --log-format json --listen 0', preload);
  const seen = (facts: object) => expect.objectContaining(facts);
  await soon(() => eventsIn(output.stderr)).toEqual(
    expect.arrayContaining([
      seen({ type: 'window', stream: 'items', rows: 3 }),
      seen({ type: 'state', stream: 'all', state: 'done' }),
      seen({ type: 'state', stream: 'broken', state: 'failed' }),
    ]),
  );
  const [url] = /http:[^"]+\//.exec(output.stderr)!;
  expect((await fetch(`${url}readyz`)).status).toBe(503);
  child.kill('SIGTERM');
  expect([await ended, JSON.parse(output.stdout).streams.length]).toEqual([1, 3]);
  const events = eventsIn(output.stderr);
  for (const event of events)
    expect(Object.keys(event).slice(0, 5)).toEqual(['time', 'level', 'type', 'stream', 'message']);
  expect(events.filter(({ level }) => level === 'error')).toMatchObject([{ type: 'failed', stream: 'broken' }]);
  expect(events.filter(({ message }) => /Listening|odd/.test(message))).toMatchObject([
    { level: 'info' },
    { level: 'warn' },
  ]);

  const taken = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void taken.close());
  await once(taken, 'listening');
  const { port } = taken.address() as AddressInfo;
  const refused = await tidemark(`run job.yml --follow --log-format json --listen ${port}`);
  expect([refused.code, eventsIn(refused.stderr).at(-1)]).toMatchObject([
    2,
    { level: 'error', reason: 'cannotListen' },
  ]);
  expect(await tidemark('run job.yml --listen 0')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('Add --follow'),
  });
});

it('hands changes to workers, and ends at a second signal when none finishes its window', async () => {
  const { db, items, start } = await shop();
  const { host, port, stop } = await startRedis();
  onTestFinished(stop);
  const [worker, follower] = ['worker job.yml', 'run job.yml --follow'].map((args) =>
    start(`${args} --redis redis://${host}:${port} --log-format json`),
  );
  await soon(() => follower.output.stderr).toContain('"rows":3');
  await items.deleteOne({ _id: 0 });
  await soon(() => follower.output.stderr).toContain('"deleted":1');
  expect(await exactContents(db, 'copy')).toEqual(await exactContents(db, 'items'));

  worker.child.kill('SIGTERM');
  expect(await worker.ended).toBe(0);
  await items.insertOne({ _id: 9, n: 0 });
  await soon(() => follower.output.stderr).toContain('No worker is listening');
  follower.child.kill('SIGTERM');
  await soon(() => follower.output.stderr).toContain('A second signal ends at once');
  follower.child.kill('SIGINT');
  expect(await follower.ended).toBe('SIGINT');
});

it('says that a standalone server has no change stream', async () => {
  const { tidemark } = await shop();
  const { uri, stop } = await startStandalone();
  onTestFinished(stop);
  expect(
    await Promise.all(['check', 'run job.yml --follow'].map((args) => tidemark(`${args} --uri ${uri}shop`))),
  ).toMatchObject([
    { code: 0, stderr: expect.stringContaining('has no change stream') },
    { code: 1, stderr: expect.stringContaining('keeps no oplog') },
  ]);
});
