import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { freePort } from './free-port.js';
import { onExit } from './on-exit.js';

export interface Prometheus {
  readonly url: string;
  stop(): Promise<void>;
}

/** Starts the `prometheus` of the PATH on the loopback interface. Its configuration and data go into `folder`. */
export async function startPrometheus(folder: string, configuration: object): Promise<Prometheus> {
  await writeFile(join(folder, 'prometheus.yml'), JSON.stringify(configuration));
  const address = `127.0.0.1:${await freePort()}`;
  const flags = ['--config.file=prometheus.yml', '--storage.tsdb.path=data', `--web.listen-address=${address}`];
  const server = spawn('prometheus', flags, { cwd: folder, stdio: ['ignore', 'ignore', 'pipe'] });
  const ended = once(server, 'close').finally(onExit(() => server.kill('SIGKILL')));
  const stop = async (): Promise<void> => void (server.kill('SIGKILL'), await ended);
  let last = '';
  for await (last of createInterface(server.stderr)) {
    if (!last.includes('Server is ready to receive web requests')) continue;
    server.stderr.resume();
    return { url: `http://${address}`, stop };
  }
  throw new Error(`prometheus ended before it listened on ${address}: ${last}`);
}
