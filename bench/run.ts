import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { availableParallelism, cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { ConnectionString } from 'mongodb-connection-string-url';
import { startPostgres } from '../servers/postgres.js';
import { startReplicaSet } from '../servers/replica-set.js';
import { startS3 } from '../servers/seaweedfs.js';
import { chart } from './chart.js';
import { readFlags } from './flags.js';
import { floorTables, profileTables, ratiosOf, ratiosTable, timesTable, type Ratio } from './report.js';
import { runRounds } from './rounds.js';
import { scenarios } from './scenarios/index.js';

/** With the default of 1 GB, checkpoints would fall into some rounds and not into others. */
const POSTGRES_SETTINGS = { max_wal_size: '8GB' };

const flags = readFlags();
const ratios: Ratio[] = [];
const server = await startReplicaSet();
const versions = new Set([`Node ${process.versions.node}`, `MongoDB ${server.version}`]);

try {
  for (const name of flags.runs.keys()) {
    const { description, defaultSize, comparisons, cacheGB } = scenarios[name];
    const size = flags.size ?? defaultSize;
    const own = cacheGB ? await startReplicaSet({ args: ['--wiredTigerCacheSizeGB', String(cacheGB)] }) : undefined;
    const uri = new ConnectionString((own ?? server).uri);
    uri.pathname = '/bench';
    const postgres = scenarios[name].needsPostgres ? await startPostgres({ settings: POSTGRES_SETTINGS }) : undefined;
    if (postgres) versions.add(`PostgreSQL ${postgres.version}`);
    const s3 = scenarios[name].needsS3 ? await startS3() : undefined;
    await s3?.makeBucket('bench');
    const pids = {
      mongod: (own ?? server).members[0].instanceInfo!.instance.mongodProcess!.pid!,
      ...(postgres && { postgres: parseInt(await readFile(join(postgres.folder, 'postmaster.pid'), 'utf8')) }),
    };
    const folder = await mkdtemp(join(tmpdir(), 'tidemark-bench-'));
    const servers = { uri: uri.toString(), postgresUri: postgres?.uri, s3: s3?.settings, pids };
    const setting = { scenario: name, size, folder, ...servers };
    const samples = await runRounds(setting, flags).finally(() =>
      Promise.all([own?.stop(), postgres?.stop(), s3?.stop(), rm(folder, { recursive: true })]),
    );
    console.log(`\n${name}, ${size.toLocaleString('en')} documents: ${description}\n\n${timesTable(samples)}\n`);
    if (scenarios[name].reportsDigests)
      console.log([...samples].flatMap(([row, own]) => own.map(({ digest }) => `- ${row}: ${digest}\n`)).join(''));
    for (const table of [...floorTables(comparisons, samples), ...profileTables(samples)]) console.log(`${table}\n`);
    ratios.push(...ratiosOf(name, comparisons, samples, scenarios[name].comparesServerCpu));
  }
} finally {
  await server.stop();
}

console.log(`Median (lowest to highest) of ${flags.rounds} ${flags.rounds === 1 ? 'round' : 'rounds'}. All contenders saw the same data.
${[...versions].join(', ')}, ${availableParallelism()} cores of ${cpus()[0]?.model} shared by client and server.

${ratiosTable(ratios)}`);

if (flags.chart) {
  const picture = chart(ratios);
  if (picture) await writeFile(flags.chart, picture);
  else {
    console.error(`No chart was written, since this run has none of the ratios that bench/chart.ts draws.`);
    process.exitCode = 1;
  }
}
