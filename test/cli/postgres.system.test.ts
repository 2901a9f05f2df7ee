import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { startRedis } from '../../servers/redis.js';
import { freshPostgres } from '../support/postgres.js';
import { runProgram, startCommand } from '../support/processes.js';
import { range, withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

const JOB = `store:
  connection: &warehouse
    uri: \${SERVER}
    database: \${DATABASE}
streams:
  - reader:
      source: items
      dfSchema: _id INT
      hwm: { name: items, expression: _id }
      options: { partitioner: { type: paginateByCount, count: 6 } }
    writer: { connection: *warehouse, target: items }
`;

async function warehouse() {
  const [source, target, cwd] = [
    await withItems(range(60).map((_id) => ({ _id }))),
    await freshPostgres(),
    await tempFolder(),
  ];
  await writeFile(join(cwd, 'job.yml'), JOB);
  const [SERVER, DATABASE] = target.uri.split(/\/(?=\w+$)/);
  const options = { cwd, env: { MONGODB_URI: source.uri, SERVER, DATABASE } };
  const tidemark = (args: string) => runProgram('cli/main.ts', args.split(' '), options);
  return { ...target, DATABASE, options, tidemark };
}

it('checks PostgreSQL, and does not take it for a source', async () => {
  const { uri, DATABASE, tidemark } = await warehouse();
  expect(await tidemark(`check --uri ${uri}`)).toMatchObject({ code: 0, stdout: `Connected to ${DATABASE}.\n` });
  expect(await tidemark(`check --uri ${uri} --database absent`)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('CREATE DATABASE'),
  });
  for (const command of ['preview items', 'run job.yml']) {
    const refused = { code: 2, stderr: expect.stringContaining('PostgreSQL cannot be a source') };
    expect(await tidemark(`${command} --uri ${uri}`)).toMatchObject(refused);
  }
});

it('fills a missing table through workers, and shows, moves and resets its mark', async () => {
  const { uri, sql, options, tidemark } = await warehouse();
  const { host, port, stop } = await startRedis();
  onTestFinished(stop);
  const redis = `--redis redis://${host}:${port}`;
  expect((await tidemark('run job.yml --dry-run')).stdout).toContain('will be created');
  range(2).forEach(() => startCommand(`worker job.yml --concurrency 3 ${redis}`.split(' '), options));
  expect(await tidemark(`run job.yml ${redis}`)).toMatchObject({ code: 0, stdout: 'items: 60 rows (mark 59)\n' });
  expect(await sql('select count(distinct _id)::int as ids from items')).toEqual([{ ids: 60 }]);

  await tidemark(`hwm set items 49 --uri ${uri} --store-table tidemark_hwm`);
  expect(JSON.parse((await tidemark(`hwm list --json --uri ${uri}`)).stdout)).toMatchObject([{ value: 49 }]);
  await tidemark('hwm reset items --job job.yml');
  expect(await sql(`select mark->>'state' as state from tidemark_hwm`)).toEqual([{ state: 'reset' }]);
});

it('names a remedy that can be pasted', async () => {
  const { sql, options, tidemark } = await warehouse();
  await writeFile(join(options.cwd, 'job.yml'), JOB.replace(/, expression: _id.*\n.*/, ' }'));
  await tidemark('run job.yml');
  await sql('truncate items');
  const [, repair] = /"tidemark (.*?)"/.exec((await tidemark('run job.yml')).stderr)!;
  expect(await tidemark(repair)).toMatchObject({ code: 0, stdout: expect.stringContaining('items: equal') });
  expect(await sql('select from items')).toHaveLength(60);
});
