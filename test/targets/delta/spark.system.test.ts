// Runs only with TIDEMARK_TEST_SPARK=1, since it takes minutes. It needs pip, Java 17 and Maven.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import envPaths from 'env-paths';
import { beforeAll, describe, expect, it } from 'vitest';
import { SEED } from '../../support/arbitraries.js';
import { run } from '../../support/package.js';
import { tempFolder } from '../../support/temp-folder.js';
import { expectOk, expectRowsOf, SCRIPTS, seededJob } from './seeded.js';
import { sorted } from './seeded-source.js';

const PYSPARK = 'pyspark==4.1.1';
const JARS = ['io.delta:delta-spark_4.1_2.13:4.1.0', 'io.delta:delta-storage:4.1.0'];
const FOLDER = join(envPaths('tidemark', { suffix: '' }).cache, `${PYSPARK}+delta`);
const TIMEOUT_MS = 900_000;

async function install(): Promise<void> {
  if (existsSync(FOLDER)) return;
  await mkdir(dirname(FOLDER), { recursive: true });
  const draft = await mkdtemp(`${FOLDER}-partial-`);
  await run(draft, 'python3', '-m', 'pip', 'install', '--quiet', `--target=${draft}`, PYSPARK);
  const output = `-DoutputDirectory=${join(draft, 'pyspark', 'jars')}`;
  for (const jar of JARS) await run(draft, 'mvn', '-B', '-q', 'dependency:copy', `-Dartifact=${jar}`, output);
  await rename(draft, FOLDER);
}

/** See `spark.py`. */
async function withSpark(
  path: string,
  ...statements: string[]
): Promise<{ rows: object[]; filters: number; wrongFilters: unknown[] }> {
  const env = { ...process.env, PYTHONPATH: FOLDER, SPARK_LOCAL_IP: '127.0.0.1', TZ: 'UTC' };
  const options = { cwd: await tempFolder(), env, maxBuffer: 2 ** 28 };
  const { stdout } = await promisify(execFile)(
    'python3',
    ['-B', join(SCRIPTS, 'spark.py'), path, ...statements],
    options,
  );
  return JSON.parse(stdout.trimEnd().split('\n').at(-1)!);
}

describe.runIf(process.env.TIDEMARK_TEST_SPARK)('Spark', { timeout: TIMEOUT_MS }, () => {
  beforeAll(install, TIMEOUT_MS);

  it.for([{}, { deletionVectors: false, partitionBy: ['part'] }])(
    'reads and filters every type under odd names, and we go on after its OPTIMIZE (%j)',
    async (options) => {
      const writer = { path: await tempFolder(), ...options };
      const { source, job } = await seededJob(SEED, writer, true);
      const follow = async (windows: number, changes: number): Promise<void> => {
        for (let window = 0; window < windows; window++) {
          await source.write(changes);
          await expectOk(job.run());
        }
      };
      const expectSparkToAgree = async (...statements: string[]): Promise<void> => {
        const { rows, filters, wrongFilters } = await withSpark(writer.path, ...statements);
        expect(sorted(rows)).toEqual(source.expected);
        expect(filters).toBeGreaterThan(30);
        expect(wrongFilters).toEqual([]);
      };
      await follow(1, 300);
      await expectOk(job.compact());
      source.addField();
      await follow(3, 10);
      await expectSparkToAgree('OPTIMIZE {}', 'UPDATE {} SET n = 1000 WHERE n > 80');

      await expectOk(job.verify(), { ok: false, state: 'different' });
      await expectOk(job.verify({ repair: true }), { state: 'equal' });
      await follow(2, 10);
      await expectRowsOf(source, writer);
      source.widen();
      await follow(1, 10);
      await expectOk(job.compact({ purge: true }));
      await follow(1, 10);
      await expectSparkToAgree();
    },
  );
});
