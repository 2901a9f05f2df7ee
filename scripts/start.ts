import { parseArgs } from 'node:util';
import { TidemarkError } from 'tidemark';
import { runDemo } from '../examples/shop/demo.js';
import { startReplicaSet } from '../servers/replica-set.js';

const USAGE = `Usage: npm start [-- --uri <uri>]

Runs examples/shop on an embedded server. With --uri it runs on that server instead,
in three new collections of the URI's database, and drops them at the end.`;

function readFlags(): { uri?: string; help?: boolean } {
  try {
    return parseArgs({ options: { uri: { type: 'string' }, help: { type: 'boolean', short: 'h' } } }).values;
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

async function runEmbedded(): Promise<void> {
  const server = await startReplicaSet();
  console.log(`Started an embedded MongoDB ${server.version}.\n`);
  try {
    await runDemo(server.uri);
  } finally {
    await server.stop();
  }
}

const { uri, help } = readFlags();
try {
  if (help) console.log(USAGE);
  else if (uri === undefined) await runEmbedded();
  else await runDemo(uri);
} catch (error) {
  console.error(error instanceof TidemarkError ? error.message : error);
  process.exitCode = 1;
}
