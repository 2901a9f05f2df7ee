import { readdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { ConfigError, FileDFWriter, FileHWMStore, importOnetlHWMs, MemoryHWMStore } from 'tidemark';
import { expect, it } from 'vitest';
import { runProgram } from '../support/processes.js';
import { withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

it.each(['s3://bucket/x', 'GS://b', 's3a:/b', 'file:///tmp/x', 'jdbc:postgresql://h/d'])(
  'refuses the path %s',
  async (path) => {
    if (!path.startsWith('s3:')) expect(() => new FileDFWriter({ path, format: 'jsonl' })).toThrow('is a URL');
    expect(() => new FileHWMStore({ path })).toThrow('is a URL');
    await expect(importOnetlHWMs(path, new MemoryHWMStore())).rejects.toThrow('is a URL');
  },
);

it.each(['C:\\data', 'c://data', './s3://x', 'run:1'])('takes the path %s', (path) => {
  expect(new FileHWMStore({ path }).path).toContain(path.slice(-1));
});

it.each([
  ['mongodb+srv://ann:p@s/s w:rd@host/db', 'mongodb+srv://ann:***@host/db'],
  ['redis://:12/34@host:6379', 'redis://:***@host:6379'],
  ['/jobs/postgres:/a@b.c:12 34@host', '/jobs/postgres:/a@b.c:***@host'],
  ['"x1://h/?a=1&proxyPassword=p w@&b=2" fails', '"x1://h/?a=1&proxyPassword=***&b=2" fails'],
  ['mongodb://h/?authMechanismProperties=AWS_SESSION_TOKEN:x', 'mongodb://h/?authMechanismProperties=***'],
  ['mongodb://a:b@h or s3://c:d@i', 'mongodb://a:***@h or s3://c:***@i'],
  ['mongodb://etl:1234/SECRET pw@host/a', 'mongodb://etl:***@host/a'],
  ['postgresql://etl:1234?SECRET" pw@host', 'postgresql://etl:***@host'],
  ['https://etl:1234#SECRET pw@host/a', 'https://etl:***@host/a'],
  ['mongodb://etl:SECRET&token=pw@host/a', 'mongodb://etl:***'],
  ['mongodb://h:1/?proxyPassword=SECRET@pw&b=2', 'mongodb://h:***&b=2'],
  ['http://h:80/x belongs to a@b.c', 'http://h:80/x belongs to a@b.c'],
])('says %s as %s', (text, said) => {
  const error = new ConfigError(text, { cause: new Error(text) });
  expect([error.message, (error.cause as Error).message]).toEqual([said, said]);
  expect(inspect(error).split(said)).toHaveLength(3);
});

it('prints no password, makes no folder of a URL, and leaves rows alone', async () => {
  const secret = 'mongodb://ann:hunter@2/x y@127.0.0.1:1/shop';
  const { uri } = await withItems([{ _id: 1, link: secret }]);
  const cwd = await tempFolder();
  const tidemark = (...args: string[]) => runProgram('cli/main.ts', args, { cwd, env: { MONGODB_URI: uri } });
  const job = (writer: string, top = '') =>
    `${top}\nstreams:\n  - { name: "${secret}", reader: { source: items, dfSchema: _id INT }, writer: ${writer} }`;
  const jobs = {
    target: job(`{ target: "${secret}" }`),
    path: job('{ path: "s3://ann:hunter@bucket/x", format: jsonl }'),
    tag: job('{ target: a }', 'connection:\n  password: !hunter'),
    block: job('{ target: a }', 'connection:\n  password: |hunter'),
    named: job('{ target: a }'),
  };
  for (const [name, text] of Object.entries(jobs)) await writeFile(join(cwd, name), text);
  for (const args of [
    ['check', `--url=${secret}`],
    ['run', secret],
    ['hwm', 'list', '--store', secret],
    ...['target', 'path', 'tag', 'block'].map((name) => ['run', name]),
  ]) {
    expect(await tidemark(...args)).toMatchObject({
      code: 2,
      stdout: '',
      stderr: expect.not.stringMatching(/hunter|x y/),
    });
  }
  expect(JSON.parse((await tidemark('run', 'named', '--json')).stdout).streams[0].name).toContain('ann:***@127');
  expect(JSON.parse((await tidemark('preview', 'items', '--json')).stdout).link).toBe(secret);
  expect((await readdir(cwd)).sort()).toEqual(Object.keys(jobs).sort());
}, 90_000);

it.each([
  [['check', '--url=etl:SECRETpw@host/a'], "unknown option '--url=***'"],
  [['check', '-pSECRETpw'], "unknown option '-p***'"],
  [["--pass=SECRET'\npw", 'check'], "unknown option '--pass=***'"],
  [['check', '--url', 'SECRETpw'], "unknown option '--url'\n(Did you mean --uri?)"],
  [['run', 'mongodb://etl:1234/SECRET pw@host/a'], '"mongodb://etl:***@host/a" is a URL'],
  [['run', 'etl:SECRET pw@host/a'], 'Cannot read etl:***@host/a'],
  [['etl:SECRETpw@host/a'], "unknown command 'etl:***@host/a'"],
])('hides the password in the call %j', async (args, said) => {
  const { code, stdout, stderr } = await runProgram('cli/main.ts', args);
  expect([code, stdout, stderr]).toEqual([2, '', expect.stringContaining(said)]);
  expect(stderr).not.toMatch(/SECRET|pw/);
});
