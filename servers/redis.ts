import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { tmpdir } from 'node:os';
import { createInterface } from 'node:readline';
import { findServer } from './find-server.js';
import { freePort } from './free-port.js';
import { onExit } from './on-exit.js';

export interface Redis {
  readonly host: string;
  readonly port: number;
  stop(): Promise<void>;
}

function findRedis(): Promise<string> {
  return findServer({
    executable: 'redis-server',
    conda: { name: 'redis-server', version: '7.2', executable: 'redis-server' },
    remedy: 'Install Redis 6.2 or later, and put redis-server on the PATH.',
  });
}

/** Starts a Redis on the loopback interface that keeps nothing on disk. */
export async function startRedis(wantedPort?: number): Promise<Redis> {
  const [executable, host, port] = [await findRedis(), '127.0.0.1', wantedPort ?? (await freePort())];
  const server = spawn(executable, ['--bind', host, '--port', String(port), '--save', ''], {
    cwd: tmpdir(),
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const ended = once(server, 'close').finally(onExit(() => server.kill('SIGKILL')));
  const stop = async (): Promise<void> => void (server.kill('SIGKILL'), await ended);
  for await (const line of createInterface(server.stdout)) {
    if (!line.includes('Ready to accept connections')) continue;
    server.stdout.resume();
    return { host, port, stop };
  }
  throw new Error(`redis-server ended before it listened on port ${port}.`);
}
