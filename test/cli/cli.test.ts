import { readdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { parseSchema } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { runProgram } from '../support/processes.js';
import { range, withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

const JOB = `connection:
  uri: \${SHOP}
store: { path: state }
streams:
  - reader:
      source: items
      df_schema: _id INT, at TIMESTAMP, text STRING
      where: { at: { $gte: 2024-01-02 } }
      hwm: { name: items, expression: _id }
    writer: { target: copy, options: { if_exists: append, ordered: no } }
`;

const TEXT = `\u001b[2J東京${'x'.repeat(90)}`;

async function shop() {
  const database = await withItems(
    range(4).map((_id) => ({
      _id,
      at: new Date(Date.UTC(2024, 0, 1 + _id)),
      text: TEXT,
      big: 2n ** 60n + 1n,
    })),
  );
  const cwd = await tempFolder();
  const tidemark = (args: string, env = {}, shell?: string) =>
    runProgram('cli/main.ts', args.split(' '), {
      cwd,
      shell,
      env: { MONGODB_URI: database.uri, SHOP: database.uri, ...env },
    });
  const json = async (args: string) => JSON.parse((await tidemark(`${args} --json`)).stdout);
  const save = (text: string | Buffer) => writeFile(join(cwd, 'job.yml'), text);
  return { ...database, cwd, tidemark, json, save };
}

describe('tidemark', () => {
  it('runs a job on the widest schema file that it infers, and warns of what that lacks', async () => {
    const { db, cwd, tidemark, save } = await shop();
    const wide = db.collection<any>('wide');
    await wide.insertOne({ _id: 0, ...Object.fromEntries(range(9999).map((i) => [`field${i}`, 'a'])) });
    await writeFile(join(cwd, 'wide.json'), (await tidemark('infer wide --json')).stdout);
    await wide.insertOne({ _id: 1, late: true });
    await save('streams:\n  - reader: { source: wide, dfSchema: { file: wide.json } }\n    writer: { target: copy }\n');
    expect((await tidemark('run job.yml')).stderr).toContain('late (1)');
    expect(await db.collection('copy').countDocuments()).toBe(2);
    expect((await tidemark('infer items --rescue')).stdout).toContain('_rescued: t.rescued(),');
  });

  it('checks, infers and previews', async () => {
    const { name, tidemark, json } = await shop();
    expect(await json('check')).toEqual({ ok: true, database: name });
    expect((await tidemark('infer items')).stdout).toContain('export const schema = t.struct({\n  _id: t.integer(),');
    expect(parseSchema(await json('infer items')).toDDL()).toBe((await tidemark('infer items --ddl')).stdout.trim());
    expect(await json('preview items -n 1')).toMatchObject({
      _id: 0,
      at: { $date: '2024-01-01T00:00:00.000Z' },
      big: { $numberLong: '1152921504606846977' },
    });
    const lines = (await tidemark('preview items --where {"_id":3}', { COLUMNS: '80' })).stdout.trimEnd().split('\n');
    expect(lines).toEqual([
      expect.stringMatching(/^_id +at +text +big$/),
      expect.stringMatching(/^3 +2024-01-04T.*\\u001b\[2J東京x+… +1152921504606846977$/),
    ]);
    expect(lines[1].length + 2).toBeLessThanOrEqual(80);
  });

  it('exits with 2 for a wrong call, 1 for a failure, and quietly at a closed pipe', async () => {
    const { tidemark } = await shop();
    expect(await tidemark('previw')).toMatchObject({
      code: 2,
      stdout: '',
      stderr: expect.stringContaining('Did you mean preview'),
    });
    expect(await tidemark('check', { MONGODB_URI: '' })).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('Pass --uri'),
    });
    expect(await tidemark('hwm show none --store state')).toMatchObject({ code: 1, stdout: '' });
    expect(await tidemark('preview items --json', {}, '"$@" | true')).toMatchObject({ stderr: '' });
  });

  it('plans and runs a job, and manages its mark', async () => {
    const { tidemark, json, save, db } = await shop();
    await save(Buffer.from(`\ufeff${JOB.replace('2024-01-02', '"2024-01-02"').replaceAll('\n', '\r\n')}`, 'utf16le'));
    expect(await json('run job.yml --dry-run')).toMatchObject({
      streams: [{ window: { upper: { value: 3 } }, index: '_id_' }],
    });
    await save(JOB);
    expect(await tidemark('run job.yml')).toEqual({ code: 0, stdout: 'items: 3 rows (mark 3)\n', stderr: '' });
    expect(await json('hwm set items 1 --job job.yml')).toMatchObject({ value: 1, revision: 2 });
    expect(await json('run job.yml')).toMatchObject({ streams: [{ ok: true, rows: 2, mark: 3 }] });
    await tidemark('hwm reset items --store state');
    expect([
      await json('hwm list --store state'),
      (await json('hwm history items --store state')).length,
      await db.collection('copy').countDocuments(),
    ]).toEqual([[], 3, 3]);
  });

  it('goes on after a stream that fails, and takes a full disk for one', async () => {
    const { cwd, tidemark, json, save, items } = await shop();
    await items.insertOne({ _id: 9, text: 'x'.repeat(100_000) });
    const stream = (name: string, dfSchema: string) => ({
      reader: { source: 'items', dfSchema, hwm: { name, expression: '_id' } },
      writer: { path: name, format: 'jsonl' },
    });
    await save(
      JSON.stringify({
        store: { path: 'state' },
        streams: [stream('large', '_id int, text string'), stream('small', '_id int')],
      }),
    );
    const { code, stdout } = await tidemark('run job.yml --json', {}, 'ulimit -f 32; exec "$@"');
    expect([code, JSON.parse(stdout)]).toMatchObject([
      1,
      {
        streams: [
          { ok: false, error: { code: 'WRITE' } },
          { ok: true, rows: 5 },
        ],
      },
    ]);
    expect(await json('hwm list --store state')).toMatchObject([{ name: 'small' }]);
    expect((await readdir(join(cwd, 'large'))).filter((name) => name.includes('part'))).toEqual([]);
  });

  it('takes a job from a pipe, up to the size of a file, and names its target in a dry run', async () => {
    const { cwd, tidemark, save } = await shop();
    await save(JOB);
    expect((await tidemark('run job.yml --dry-run')).stdout).toMatch(/\n {2}target copy will be created\n$/);
    expect((await tidemark('run /dev/stdin', {}, 'cat job.yml | "$@"')).stdout).toBe('items: 3 rows (mark 3)\n');
    expect(await readdir(cwd)).toEqual(['job.yml', 'state']);
    expect((await tidemark('run job.yml --dry-run')).stdout).toMatch(/\n {2}target copy exists\n$/);
    expect(await tidemark('run /dev/stdin', {}, 'yes "# more" | "$@"')).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('larger than 1 MiB'),
    });
  });

  it('fills a variable in as one value, from the environment before --dotenv', async () => {
    const { cwd, uri, tidemark, save } = await shop();
    await writeFile(join(cwd, '.env'), `SHOP=${uri}\nTEXT=${TEXT}\n`);
    await save(JOB.replace('{ at: { $gte: 2024-01-02 } }', '{ text: "${TEXT}" }'));
    const env = { SHOP: undefined, TEXT: '{"$ne": null}' };
    expect((await tidemark('run job.yml --dotenv .env', env)).stdout).toBe('items: 0 rows\n');
  });

  it.each([
    ['source:', 'sorce:', /job.yml:6: "sorce" is not a key of reader. Did you mean "source"/],
    ['SHOP', 'UNSET', /job.yml:2: the variable "UNSET" is not set/],
    ['ordered: no', 'ordered: maybe', /job.yml:10: ordered cannot be "maybe"/],
    ['{ at:', '{ other:', /job.yml:8: "2024-01-02" could be a time or a text/],
    ['2024-01-02', '2024-01-02 10:00', /job.yml:8: .* has no zone/],
    ['{ $gte: 2024-01-02 }', '0123', /job.yml:8: .* could be a number or a text/],
    ['{ at: { $gte: 2024-01-02 } }', `'{"a": "\${SHOP}"}'`, /job.yml:8: a variable cannot fill the text of where/],
    ['expression: _id', 'expression: id', /job.yml:9: .*Did you mean "_id"/],
  ])('refuses a job with %s changed to %s', async (from, to, message) => {
    const { cwd, tidemark, save } = await shop();
    await save(JOB.replace(from, () => to));
    expect(await tidemark('run job.yml')).toEqual({ code: 2, stdout: '', stderr: expect.stringMatching(message) });
    expect(await readdir(cwd)).toEqual(['job.yml']);
  });

  it('prints a JSON Schema that names the keys of a job', async () => {
    const schema = JSON.parse((await runProgram('cli/main.ts', ['job-schema'])).stdout);
    expect(schema.properties.streams.items.properties.reader.required).toEqual(['source', 'dfSchema']);
  });
});
