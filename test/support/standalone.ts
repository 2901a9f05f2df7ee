import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { findMongod } from '../../servers/find-mongod.js';
import { freePort } from '../../servers/free-port.js';
import { onExit } from '../../servers/on-exit.js';
import { tempFolder } from './temp-folder.js';

/** A mongod without a replica set, and so without an oplog or snapshots, on the loopback interface. */
export async function startStandalone(): Promise<{ uri: string; stop(): Promise<void> }> {
  const port = await freePort();
  const folder = await tempFolder(process.env.TIDEMARK_MONGOD_DATA || undefined);
  const args = ['--dbpath', folder, '--bind_ip', '127.0.0.1', '--port', String(port), '--nounixsocket'];
  const server = spawn(await findMongod(), args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const ended = once(server, 'close').finally(onExit(() => server.kill('SIGKILL')));
  for await (const line of createInterface(server.stdout)) {
    if (!line.includes('Waiting for connections')) continue;
    server.stdout.resume();
    return { uri: `mongodb://127.0.0.1:${port}/`, stop: async () => void (server.kill('SIGKILL'), await ended) };
  }
  throw new Error(`mongod ended before it listened on port ${port}.`);
}
