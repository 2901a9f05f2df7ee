import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { loadJob } from 'tidemark';
import { expect, it } from 'vitest';
import { freePort } from '../../servers/free-port.js';
import { runProgram } from '../support/processes.js';
import { range, withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

const JOB = `store: { path: state }
streams:
  - reader: { source: items, dfSchema: "_id INT, note STRING", hwm: { name: items } }
    writer: { target: copy }
`;

async function copied(text: string = JOB) {
  const database = await withItems(range(3).map((_id) => ({ _id, note: 'private' })));
  const options = { cwd: await tempFolder(), env: { MONGODB_URI: database.uri } };
  await writeFile(join(options.cwd, 'job.yml'), text);
  const tidemark = (args: string) => runProgram('cli/main.ts', args.split(' '), options);
  const job = await loadJob(join(options.cwd, 'job.yml'), { uri: database.uri });
  await job.run().finally(() => job.close());
  return { ...database, tidemark };
}

it('verify points to no other streams in a job of folders alone', async () => {
  const { tidemark } = await copied(JOB.replace('target: copy', 'path: lake, format: jsonl'));
  const { stdout, stderr } = await tidemark('verify job.yml --repair');
  expect(stdout + stderr).toMatch(/folder/);
  expect(stderr).not.toContain('--stream');
});

it('verify names the wrong rows and the next step, and shows no value', async () => {
  const { db, tidemark } = await copied();
  await db.collection<any>('copy').updateOne({ _id: 1 }, { $set: { note: 'changed' } });
  const [text, json, misspelt, alone] = await Promise.all(
    ['', ' --json', ' --stream item', ' --delete-extra'].map((flags) => tidemark(`verify job.yml${flags}`)),
  );
  expect(text).toEqual({
    code: 1,
    stdout: 'items: NOT equal, 3 rows, 1 different\n  different  1 at note\n',
    stderr: 'To correct the wrong rows, add --repair.\n',
  });
  const counts = { rows: 3, missing: 0, different: 1, extra: 0, pending: 0, repaired: 0 };
  const findings = { examples: [{ id: 1, kind: 'different', paths: ['note'] }], problem: '1 row is wrong.', notes: [] };
  expect(JSON.parse(json.stdout)).toEqual({
    ok: false,
    streams: [{ name: 'items', ok: false, kind: 'changes', state: 'different', ...counts, ...findings }],
  });
  expect(misspelt).toMatchObject({ code: 2, stderr: expect.stringContaining('Did you mean "items"?') });
  expect(alone).toMatchObject({ code: 2, stderr: expect.stringContaining('Add --repair') });
  expect(await tidemark('verify job.yml --repair')).toMatchObject({
    code: 0,
    stdout: 'items: equal, 3 rows, 1 repaired\n  different  1 at note (repaired)\n',
  });
  await db.collection('items').drop();
  expect((await tidemark('verify job.yml')).stderr).toMatch(/^[^-]*A source gave no rows[^-]*$/);
});

it('verify shows pending rows for each stream and in its last line, and exits 0', async () => {
  const second = `  - name: again
    reader: { source: items, dfSchema: "_id INT", hwm: { name: again } }
    writer: { target: ids }
`;
  const { items, tidemark } = await copied(JOB + second);
  await items.updateOne({ _id: 1 }, { $set: { note: 'new' } });
  expect(await tidemark('verify job.yml')).toEqual({
    code: 0,
    stdout:
      'items: equal so far, 3 rows, 1 pending\nagain: equal, 3 rows\nWithout a wrong row: 2 of 2 streams. Pending: 1 row.\n',
    stderr: expect.stringContaining('Pending rows have no verdict yet'),
  });
});

it('status exits 1 above --max-lag, and keeps the last save when the server is away', async () => {
  const { items, name, tidemark } = await copied();
  await items.deleteOne({ _id: 0 });
  const nowhere = `mongodb://127.0.0.1:${await freePort()}/${name}?serverSelectionTimeoutMS=100`;
  const [text, late, away, unitless] = await Promise.all(
    ['--max-lag 1h', '--max-lag 0s --json', `--json --uri ${nowhere}`, '--max-lag 5'].map((flags) =>
      tidemark(`status job.yml ${flags}`),
    ),
  );
  expect(text).toEqual({
    code: 0,
    stdout: expect.stringMatching(
      /^stream +state +last save +lag +oplog left +runner\nitems +behind +\d+ s ago +\d+ s /,
    ),
    stderr: '',
  });
  const savedAt = expect.stringMatching(/^\d{4}-.*Z$/);
  const figures = {
    lagMs: expect.any(Number),
    oplogLeftMs: expect.any(Number),
    copy: null,
    runner: null,
    rescued: null,
  };
  const problem = expect.stringContaining('above the limit');
  expect([late.code, JSON.parse(late.stdout)]).toEqual([
    1,
    {
      ok: false,
      streams: [
        { name: 'items', ok: false, kind: 'changes', state: 'behind', savedAt, ...figures, problem, notes: [] },
      ],
    },
  ]);
  expect([away.code, JSON.parse(away.stdout).streams]).toMatchObject([
    1,
    [{ state: 'unknown', savedAt, lagMs: null, problem: expect.stringContaining('Check that the server runs') }],
  ]);
  expect(unitless).toMatchObject({ code: 2, stderr: expect.stringContaining('such as 30s') });
});

it('status asks about many streams at once, and has nothing to say on stderr', async () => {
  const more = range(7).map(
    (n) => `  - reader: { source: items, dfSchema: "_id INT", hwm: { name: items${n} } }
    writer: { target: copy${n} }
`,
  );
  const { tidemark } = await copied(JOB + more.join(''));
  expect(await tidemark('status job.yml')).toMatchObject({ code: 0, stderr: '' });
});
