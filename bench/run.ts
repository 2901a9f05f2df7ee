import { availableParallelism, cpus } from 'node:os';
import { ConnectionString } from 'mongodb-connection-string-url';
import { startReplicaSet } from '../scripts/replica-set.js';
import { readFlags } from './flags.js';
import { report } from './report.js';
import { runRounds } from './rounds.js';
import { scenarios } from './scenarios/index.js';

const flags = readFlags();

for (const name of flags.names) {
  const { description, defaultSize } = scenarios[name];
  const size = flags.size ?? defaultSize;
  // A server for each scenario, so that none starts with the cache of another.
  const server = await startReplicaSet();
  try {
    const uri = new ConnectionString(server.uri);
    uri.pathname = '/bench';
    const samples = await runRounds(name, uri.toString(), size, flags.rounds);
    console.log(`
${name}: ${description}
${size.toLocaleString('en')} documents. Median (lowest to highest) of ${flags.rounds} rounds. All contenders saw the same data.
Node ${process.versions.node}, MongoDB ${server.version}, ${availableParallelism()} cores of ${cpus()[0]?.model} shared by client and server.

${report(samples)}`);
  } finally {
    await server.stop();
  }
}
