import { spawnSync } from 'node:child_process';
import { hash } from 'node:crypto';
import { mkdir, mkdtemp, readFile, writeFile } from 'node:fs/promises';
import { basename, dirname, join, relative } from 'node:path';
import { runInNewContext } from 'node:vm';
import { Decimal128, MongoClient, type Document } from 'mongodb';
import { FileHWMStore, loadJob, parseSchema } from 'tidemark';
import { describe, expect, inject, it, onTestFinished, vi } from 'vitest';
import { startReplicaSet } from '../../servers/replica-set.js';
import { freshDatabase } from '../support/database.js';
import { ROOT } from '../support/package.js';
import { freshPostgres } from '../support/postgres.js';
import { runProgram } from '../support/processes.js';
import { hasPip, runPython } from '../support/pyarrow.js';
import { tempFolder } from '../support/temp-folder.js';
import { commandsIn, SNIPPETS, snippetsOf, type Snippet } from './manual.js';

const manifest = JSON.parse(await readFile(join(ROOT, 'package.json'), 'utf8'));

it('has only snippets of the kinds that are tested', () => {
  // manual.system.test.ts compiles `ts`.
  const tested = ['ts', 'js', 'yaml', 'json', 'sh', 'sql', 'python', 'dockerfile', 'ini'];
  const notCode = ['text', 'mermaid'];
  expect(SNIPPETS.filter(({ kind }) => ![...tested, ...notCode].includes(kind))).toEqual([]);
});

describe('yaml', () => {
  const isStateFile = ({ text }: Snippet) => /^revisions:/m.test(text);
  const SCHEMA = '_id OBJECTID, status STRING, createdAt TIMESTAMP, updatedAt TIMESTAMP';
  const URIS: Record<string, string> = {
    MONGODB_URI: 'mongodb://127.0.0.1/shop',
    TARGET_URI: 'postgresql://127.0.0.1/warehouse',
    HASH_KEY: '0123456789abcdef',
  };

  it.for(snippetsOf('yaml', (snippet) => !isStateFile(snippet)))('$place is a job that loads', async ({ text }) => {
    const folder = await tempFolder();
    for (const name of ['MONGODB_URI', ...(text.match(/(?<=\$\{)\w+/g) ?? [])]) vi.stubEnv(name, URIS[name] ?? 'text');
    for (const file of text.match(/(?<=\bfile: )[\w./-]+/g) ?? []) {
      await mkdir(dirname(join(folder, file)), { recursive: true });
      await writeFile(join(folder, file), SCHEMA);
    }
    await writeFile(join(folder, 'job.yml'), text);
    await expect(loadJob(join(folder, 'job.yml')).then((job) => job.close())).resolves.toBeUndefined();
  });

  it.for(snippetsOf('yaml', isStateFile))('$place is a mark that the file store reads', async ({ text }) => {
    const path = await tempFolder();
    const name = /^name: (\S+)/m.exec(text)![1];
    await writeFile(join(path, `${name}-${hash('sha256', name).slice(0, 16)}.yml`), text);
    expect(await new FileHWMStore({ path }).list()).toMatchObject([{ name }]);
  });
});

it.for(snippetsOf('json'))('$place is a schema, or one of its fields', ({ text }) => {
  const json = JSON.parse(text);
  expect(parseSchema(json.name ? { type: 'struct', fields: [json] } : json).fields).not.toHaveLength(0);
});

describe('commands', () => {
  const scripts = snippetsOf('sh').map(({ place, text }) => ({ place, text: text.replace(/<\w[^<>\n]*>/g, 'blank') }));
  const commands = scripts.flatMap(({ text }) => commandsIn(text));

  it('are valid in a shell, and name only scripts and versions that exist', () => {
    for (const { place, text } of scripts)
      expect(spawnSync('sh', ['-n'], { input: text, encoding: 'utf8' }), place).toMatchObject({ status: 0 });
    for (const [program, verb, script] of commands)
      if (program === 'npm' && verb === 'run') expect(Object.keys(manifest.scripts)).toContain(script);
    const tarballs = SNIPPETS.flatMap(({ text }) => text.match(/tidemark-[\d.]+\.tgz/g) ?? []);
    expect(new Set(tarballs)).toEqual(new Set([`tidemark-${manifest.version}.tgz`]));
  });

  it('are accepted by the parser, also in a unit or a container', async () => {
    const image = commands.find((words) => words.join(' ').startsWith('docker build -t'))?.[3];
    const lines = [
      ...commands.map((words) => (words[0] === 'npx' ? words.slice(1) : words)),
      ...commands
        .filter(([program, verb]) => program === 'docker' && verb === 'run')
        .map((words) => ['tidemark', ...words.slice(words.indexOf(image!) + 1)])
        .filter((words) => words.length > 1),
      ...snippetsOf('ini').flatMap(({ text }) => commandsIn(/^ExecStart=(.*)/m.exec(text)![1])),
      ...snippetsOf('dockerfile').map(({ text }) =>
        text.match(/(?<=^(ENTRYPOINT|CMD) ).*/gm)!.flatMap((list) => JSON.parse(list)),
      ),
    ];
    const calls = lines.filter(([program]) => basename(program) === 'tidemark').map((words) => words.slice(1));
    const benchCalls = lines
      .filter((words) => words.join(' ').startsWith('npm run bench') && !words.includes('--help'))
      .map((words) => words.slice(4));
    expect(calls.length).toBeGreaterThan(15);

    const wrong = ['run', 'job.yml', '--no-such-flag'];
    const input = JSON.stringify({ calls: [wrong, ...calls], benchCalls });
    const { code, stdout, stderr } = await runProgram('test/processes/parse-calls.ts', [input], { cwd: ROOT });
    expect(code, stderr).toBe(0);
    const [control, ...refusals] = JSON.parse(stdout.trimEnd().split('\n').at(-1)!);
    expect(control).toContain('unknown option');
    expect(calls.flatMap((args, i) => (refusals[i] === null ? [] : `${args.join(' ')}: ${refusals[i]}`))).toEqual([]);
  });
});

it.for(snippetsOf('dockerfile'))('$place has only instructions that Docker knows', ({ text }) => {
  const lines = text.replaceAll('\\\n', ' ').match(/^[^#\n].*/gm)!;
  expect(lines[0]).toMatch(/^FROM /);
  expect(lines.filter((line) => !/^(FROM|WORKDIR|COPY|RUN|ENV|USER|ENTRYPOINT|CMD) \S/.test(line))).toEqual([]);
});

const hasSystemd = spawnSync('systemd-analyze', ['--version']).status === 0;

it.runIf(hasSystemd).for(snippetsOf('ini'))('$place is a unit that systemd accepts', async ({ text }) => {
  const file = join(await tempFolder(), 'manual.service');
  await writeFile(file, text.replace(/(?<=^ExecStart=)\S+/m, process.execPath));
  const { status, stderr } = spawnSync('systemd-analyze', ['verify', '--man=no', file], { encoding: 'utf8' });
  // It also reports on the machine's own units.
  expect(stderr.split('\n').filter((line) => line.includes('manual.service'))).toEqual([]);
  expect(status, stderr).toBe(0);
});

describe('queries', () => {
  const isForDuckDb = ({ text }: Snippet) => /\bread_\w+\(/.test(text);
  const isNested = ({ page }: Snippet) => page === 'docs/nested.md';

  /** Copies one order by the job that `init` writes. Gives the job's folder. */
  async function copyOrders(...flags: string[]): Promise<string> {
    const [{ db, uri }, cwd] = [await freshDatabase(), await tempFolder()];
    const [address, items] = [{ city: 'Oslo' }, [{ price: Decimal128.fromString('9.50') }]];
    await db.collection('orders').insertOne({ status: 'paid', updatedAt: new Date(0), address, items });
    expect(await runProgram('cli/main.ts', ['init', '--uri', uri, ...flags], { cwd })).toMatchObject({ code: 0 });
    const job = await loadJob(join(cwd, 'job.yml'), { logger: { warn() {} } });
    expect(await job.run().finally(() => job.close())).toMatchObject({ ok: true });
    return cwd;
  }

  it('run in PostgreSQL, on a copy', async () => {
    const { uri, sql } = await freshPostgres();
    await copyOrders('--to', uri);
    const database = new URL(uri).pathname.slice(1);
    // A role belongs to the whole server, so it gets a name of its own and is never committed.
    await sql('begin; alter table tidemark_hwm rename to marks');
    for (const { place, text } of snippetsOf('sql', (snippet) => !isForDuckDb(snippet) && !isNested(snippet))) {
      for (const table of text.match(/(?<=\bon )shop\.\w+/g) ?? []) await sql(`create table if not exists ${table} ()`);
      const statements = text.replace(/\bwarehouse\b/g, database).replace(/\betl\b/g, `${database}_etl`);
      await expect(sql(statements).then(() => place)).resolves.toBe(place);
    }
    await sql('rollback');
  });

  it('find rows in child tables', async () => {
    const { uri, sql } = await freshPostgres();
    await copyOrders('--to', uri, '--nested', 'tables');
    for (const { place, text } of snippetsOf('sql', isNested)) expect(await sql(text), place).toHaveLength(1);
  });

  it.runIf(hasPip)('read a copy in files with DuckDB and pyarrow, and other Python parses', async () => {
    const [parquet, jsonl] = await Promise.all(
      ['parquet', 'jsonl'].map((format) => copyOrders('--to', './lake', '--format', format)),
    );
    const queries = snippetsOf('sql', isForDuckDb).map(({ text }) => [text.includes('.jsonl') ? jsonl : parquet, text]);
    const programs = snippetsOf('python').map(({ text }) => text);
    // Spark is too large to install for a test.
    const script = `
import ast, duckdb, json, os, sys
queries, programs = json.loads(sys.argv[1])
for program in programs: ast.parse(program)
def count(folder, read):
    os.chdir(folder)
    return len(read())
print(json.dumps([count(folder, lambda: duckdb.sql(text).fetch_arrow_table()) for folder, text in queries]))`;
    const counts = await runPython('-c', script, JSON.stringify([queries, programs]));
    expect(counts).toEqual(queries.map(() => 1));
  });
});

describe('js', () => {
  const isModule = ({ text }: Snippet) => /^import /m.test(text);

  it.for(snippetsOf('js', isModule))('$place runs', async ({ text }) => {
    const [{ uri }, folder] = [await freshDatabase(), await mkdtemp(join(inject('programFolder'), 'js-'))];
    const program = text.replace(/mongodb:\/\/[^'"]+/g, uri);
    await writeFile(join(folder, 'main.js'), `${program}\nconsole.log('done');\nprocess.exit();`);
    const entry = relative(ROOT, join(folder, 'main.js'));
    expect(await runProgram(entry, [])).toEqual({ code: 0, stdout: expect.stringMatching(/done\n$/), stderr: '' });
  });

  it('for mongosh sends commands that the server accepts', async () => {
    // They change the whole server.
    const server = await startReplicaSet();
    const client = new MongoClient(server.uri);
    onTestFinished(() => client.close().finally(server.stop));
    for (const { place, text } of snippetsOf('js', (snippet) => !isModule(snippet))) {
      const sent: [database: string, command: Document][] = [];
      const shellDb = (name: string): object => ({
        getSiblingDB: shellDb,
        adminCommand: (command: Document) => sent.push(['admin', command]),
        createUser: ({ user, ...rest }: Document) => sent.push([name, { createUser: user, ...rest }]),
      });
      runInNewContext(text, { db: shellDb('shop'), passwordPrompt: () => 'secret' });
      expect(sent, place).not.toEqual([]);
      for (const [name, command] of sent) expect(await client.db(name).command(command)).toMatchObject({ ok: 1 });
    }
  });
});
