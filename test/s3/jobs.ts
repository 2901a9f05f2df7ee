import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, it, onTestFinished, vi } from 'vitest';
import { startRedis } from '../../servers/redis.js';
import { startCommand, startProgram } from '../support/processes.js';
import { range, withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';
import { jobFrom } from '../jobs/job-files.js';
import { folder, shared } from './server.js';

const KINDS = ['paid', 'a/b', 'é =%'];
const FOLDERS = ['kind=a%2Fb', 'kind=paid', expect.stringMatching(/^kind=.*%3D%25$/)];
const item = (_id: number) => ({ _id, kind: KINDS[_id % 3], at: new Date(Date.UTC(2024, 2, 1 + (_id % 2))) });

function jobOf(uri: string, writer: object, reader: object = {}, stream: object = {}) {
  return {
    connection: { uri },
    store: { collection: 'marks' },
    streams: [
      {
        reader: {
          source: 'items',
          dfSchema: '_id INT, kind STRING, at TIMESTAMP',
          hwm: { name: 'items', expression: '_id' },
          ...reader,
        },
        writer: { format: 'jsonl', partitionBy: ['kind'], ...writer },
        ...stream,
      },
    ],
  };
}

it("plans, writes and overwrites partitions, with the SDK's environment, and exits by itself", async () => {
  const [lake, { uri }] = [folder(), await withItems(range(6).map(item))];
  vi.stubEnv('AWS_REGION', lake.s3.region);
  vi.stubEnv('AWS_ACCESS_KEY_ID', lake.s3.credentials.accessKeyId);
  vi.stubEnv('AWS_SECRET_ACCESS_KEY', lake.s3.credentials.secretAccessKey);
  const writer = {
    path: lake.path,
    s3: { endpoint: lake.s3.endpoint, force_path_style: true },
    ifExists: 'overwrite',
    partitionBy: ['kind', { name: 'day', field: 'at', unit: 'day' }],
  };
  const { job, folder: cwd } = await jobFrom(jobOf(uri, writer, { hwm: undefined }));
  expect((await job.run({ dryRun: true })).streams).toMatchObject([{ target: { name: lake.path, exists: false } }]);
  expect(await lake.names()).toEqual([]);

  await job.run();
  await lake.put('README.md');
  expect((await job.run({ dryRun: true })).streams).toMatchObject([{ target: { exists: true } }]);
  const command = startCommand(['run', 'job.yml'], { cwd });
  expect([await command.ended, command.output.stdout]).toEqual([0, 'items: 6 rows\n']);
  expect(await lake.ids()).toEqual(range(6));
  expect(await lake.names()).toHaveLength(7);
  expect(await lake.names()).toContainEqual(expect.stringMatching(/^kind=paid\/day=2024-03-02\/part-/));
});

it.each<[string, () => object]>([
  ['does not exist', () => ({ path: 's3://missing/a' })],
  ['access is denied', () => ({ s3: { ...shared.server.settings, credentials: shared.server.readOnlyCredentials } })],
  ['which the schema lacks', () => ({ partitionBy: ['knid'] })],
])('finds in a dry run: %s', async (said, writer) => {
  const [{ path, s3 }, { uri }] = [folder(), await withItems([item(0)])];
  const { job } = await jobFrom(jobOf(uri, { path, s3, ...writer() }));
  const { streams } = await job.run({ dryRun: true, onResult() {} });
  expect(streams).toMatchObject([{ error: { message: expect.stringContaining(said) } }]);
});

const JOB = `connection: { uri: "mongodb://127.0.0.1:1/shop" }
streams:
  - reader: { source: items, dfSchema: "_id INT, kind STRING, at TIMESTAMP" }
    writer:
      format: jsonl
      path: s3://lake/a
      ifExists: append
      partitionBy:
        - kind
        - { name: day, field: at, unit: day }
      s3:
        region: us-east-1
        endpoint: http://127.0.0.1:1
        credentials:
          accessKeyId: key
          secretAccessKey: hunter
`;

it.each([
  ['s3://lake/a', 's3://lake/../a', '".."'],
  ['s3://lake/a', 'gs://lake/a', 'gs:// is not supported'],
  ['append', 'replace', 'Choose from'],
  ['- kind', '- _id', 'cannot name folders'],
  ['unit: day', 'unit: week', 'Choose from'],
  ['field: at, ', '', 'has no field'],
  ['region:', 'regoin:', 'region'],
  ['http://127.0.0.1:1', '127.0.0.1:1', 'must be a URL'],
  ['hunter', '""', 'secretAccessKey'],
  ['secretAccessKey: hunter', 'secretAccessKey hunter', ''],
  ['secretAccessKey: hunter', 'secretAccessKey: !hunter', ''],
])('gives the line at which %j became %j', async (from, to, said) => {
  const line = JOB.slice(0, JOB.indexOf(from)).split('\n').length;
  const { message } = await jobFrom(JOB.replace(from, to)).catch((error) => error);
  expect(message).toContain(`job.yml:${line}: `);
  expect(message).toContain(said);
  expect(message).not.toContain('hunter');
});

it.each(['{ accessKeyId: key, secretAccessKey:hunter }', '{ accessKeyId: key, secretAccessKey=hunter }', 'key:hunter'])(
  'shows no secret of the credentials %s',
  async (credentials) => {
    const { message } = await jobFrom(JOB.replace(/credentials:.*/s, `credentials: ${credentials}`)).catch(
      (error) => error,
    );
    expect(message).toContain('job.yml:14: ');
    expect(message).not.toContain('hunter');
  },
);

it('writes partitions from a worker, and leaves no marker', async () => {
  const [lake, { uri }, { host, port, stop }] = [folder(), await withItems(range(60).map(item)), await startRedis()];
  onTestFinished(stop);
  const options = { partitioner: { type: 'paginateByCount', count: 3 } };
  const { job, folder: cwd } = await jobFrom(jobOf(uri, { path: lake.path, s3: lake.s3 }, { options }));
  const url = `redis://${host}:${port}`;
  startCommand(['worker', 'job.yml', '--redis', url, '--concurrency', '2'], { cwd });
  expect((await job.run({ redis: { url } })).streams).toMatchObject([{ ok: true, rows: 60 }]);
  expect([await lake.ids(), await lake.markers()]).toEqual([range(60), []]);
  expect([...new Set((await lake.names()).map((name) => name.split('/')[0]))].sort()).toEqual(FOLDERS);
  expect(await lake.names()).toHaveLength(9);
});

it('ends with each row once, though it is killed at random while the source grows', async () => {
  const [lake, { uri, items }] = [folder(), await withItems(range(60).map(item))];
  const path = join(await tempFolder(), 'job.yml');
  const strategy = { type: 'incrementalBatch', step: 20 };
  await writeFile(path, JSON.stringify(jobOf(uri, { path: lake.path, s3: lake.s3 }, {}, { strategy })));

  let [count, withLeftovers] = [60, 0];
  for (const stopAt of fc.sample(fc.noBias(fc.integer({ min: 3, max: 18 })), { seed: 18, numRuns: 8 })) {
    const victim = startProgram('s3-job', { path, stopAt });
    expect(await victim.next()).toEqual({ at: stopAt });
    await victim.kill();
    if ((await lake.markers()).length > 0 && (await lake.ids()).length > 0) withLeftovers++;
    await items.insertMany(range(60, count).map(item));
    count += 60;
  }
  expect(withLeftovers).toBeGreaterThan(2);

  expect(await startProgram('s3-job', { path }).next()).toEqual({ ok: true });
  expect([await lake.ids(), await lake.markers(), await lake.uploads()]).toEqual([range(count), [], []]);
});
