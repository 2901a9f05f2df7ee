// A follower keeps a table through random writes, kills, compactions and new fields. Two other engines then read it.
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { FileHWMStore, loadJob } from 'tidemark';
import { expect, onTestFinished } from 'vitest';
import type { S3Server } from '../../../servers/seaweedfs.js';
import { freshDatabase } from '../../support/database.js';
import { ROOT } from '../../support/package.js';
import { startCommand } from '../../support/processes.js';
import { runPython } from '../../support/pyarrow.js';
import { tempFolder } from '../../support/temp-folder.js';
import { SeededSource, sorted } from './seeded-source.js';

export interface Writer {
  readonly path: string;
  readonly s3?: S3Server['settings'];
  readonly deletionVectors?: boolean;
  readonly partitionBy?: readonly string[];
  readonly retention?: string;
}

export const SCRIPTS: string = join(ROOT, 'test', 'targets', 'delta');

/** A seeded source, and a job that follows it into a table. */
export async function seededJob(seed: number, writer: Writer, hasAll: boolean = false) {
  const [{ db, uri }, cwd] = await Promise.all([freshDatabase(), tempFolder()]);
  const source = new SeededSource(db.collection('items'), Math.imul(seed, 0x9e3779b1) || 1, hasAll);
  const stream = {
    reader: { source: 'items', dfSchema: { file: 'items.json' }, hwm: { name: 'items' } },
    writer: { ...writer, format: 'delta' },
    strategy: { type: 'changeStream', intervalMs: 0, maxChanges: 60, leaseMs: 1000 },
    onSchemaChange: 'evolve',
  };
  await writeFile(join(cwd, 'items.json'), JSON.stringify(source.schema));
  await writeFile(
    join(cwd, 'job.yml'),
    JSON.stringify({ connection: { uri }, store: { path: 'state' }, streams: [stream] }),
  );
  const job = await loadJob(join(cwd, 'job.yml'), { logger: { warn() {} } });
  onTestFinished(() => job.close());
  return { source, job, cwd };
}

export async function expectOk(result: Promise<{ streams: readonly object[] }>, facts: object = {}): Promise<void> {
  const [stream] = (await result).streams;
  if ('error' in stream) throw stream.error;
  expect(stream).toMatchObject({ ok: true, ...facts });
}

export async function expectRowsOf({ expected }: SeededSource, { path, s3 }: Writer): Promise<void> {
  const options = s3 && {
    aws_endpoint_url: s3.endpoint,
    aws_region: s3.region,
    aws_access_key_id: s3.credentials.accessKeyId,
    aws_secret_access_key: s3.credentials.secretAccessKey,
    aws_allow_http: 'true',
  };
  const read = await runPython('-B', join(SCRIPTS, 'seeded_rows.py'), path, JSON.stringify(options ?? null));
  expect(expected.length).toBeGreaterThan(50);
  expect(sorted(read.deltaRs), 'delta-rs').toEqual(expected);
  expect(sorted(read.polars), 'Polars').toEqual(expected);
}

export async function trySeededHistory(seed: number, writer: Writer, kills: number): Promise<void> {
  const { source, job, cwd } = await seededJob(seed, writer);
  const store = new FileHWMStore({ path: join(cwd, 'state') });
  const revision = async (): Promise<number> => (await store.get('items'))?.revision ?? 0;
  const writeUntil = async (isDone: () => boolean | Promise<boolean>): Promise<void> => {
    while (!(await isDone())) {
      await source.write(1 + source.below(12));
      await new Promise((resolve) => setTimeout(resolve, 10 + source.below(30)));
    }
  };
  await source.write(250);
  const widensAt = source.below(kills);
  const compactsAt = source.below(kills);

  for (let kill = 0; kill < kills; kill++) {
    const { child, output, ended } = startCommand(['run', 'job.yml', '--follow'], { cwd });
    const passes = async (windows: number): Promise<void> => {
      const goal = (await revision()) + windows;
      await writeUntil(async () => child.exitCode !== null || (await revision()) >= goal);
    };
    await passes(1 + source.below(8));
    if (kill === compactsAt) {
      let isCompacted = false;
      const compacting = job.compact({ purge: source.below(2) === 0 }).finally(() => (isCompacted = true));
      await Promise.all([expectOk(compacting), writeUntil(() => isCompacted)]);
    }
    source.addField();
    if (kill === widensAt) source.widen();
    await source.write(30);
    await passes(source.below(3));
    await new Promise((resolve) => setTimeout(resolve, source.below(40)));
    child.kill('SIGKILL');
    expect(await ended, output.stderr).toBe('SIGKILL');
    await source.write(20);
  }

  await expectOk(job.run());
  await expectRowsOf(source, writer);
  await expectOk(job.verify(), { state: 'equal' });
}
