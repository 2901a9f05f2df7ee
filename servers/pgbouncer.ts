import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, rmSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { createInterface } from 'node:readline';
import { unpackFromApt } from './apt.js';
import { findOnPath } from './executable.js';
import { freePort } from './free-port.js';
import { onExit } from './on-exit.js';
import { NOBODY, unprivileged, unprivilegedFolder, writeOwnFiles } from './unprivileged.js';

export interface PgBouncerProgram {
  readonly executable: string;
  readonly libraries: readonly string[];
}

export interface PgBouncer {
  readonly port: number;
  stop(): Promise<void>;
}

/** The machine's, else that of its Debian or Ubuntu. Throws if there is neither. */
export async function findPgBouncer(): Promise<PgBouncerProgram> {
  const executable = findOnPath('pgbouncer', [process.env.PATH, '/usr/sbin'].join(delimiter));
  if (executable) return { executable, libraries: [] };
  const root = await unpackFromApt('pgbouncer');
  const libraries = [join(root, 'usr', 'lib'), join(root, 'lib')]
    .filter(existsSync)
    .flatMap((folder) => readdirSync(folder).map((name) => join(folder, name)));
  return { executable: join(root, 'usr', 'sbin', 'pgbouncer'), libraries };
}

/** Starts a PgBouncer in transaction mode, before all the databases of the PostgreSQL on a loopback port. */
export async function startPgBouncer(
  { executable, libraries }: PgBouncerProgram,
  serverPort: number,
  passwords: Readonly<Record<string, string>>,
): Promise<PgBouncer> {
  const [port, folder] = [await freePort(), unprivilegedFolder('tidemark-pgbouncer-')];
  const settings = {
    listen_addr: '127.0.0.1',
    listen_port: port,
    unix_socket_dir: '',
    auth_type: 'scram-sha-256',
    auth_file: join(folder, 'users.txt'),
    pool_mode: 'transaction',
    // Whatever a client leaves in a session is gone after each transaction, and not only by chance.
    server_reset_query_always: 1,
    ...(unprivileged() && { user: NOBODY }),
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}`);
  const users = Object.entries(passwords).map(([user, password]) => `"${user}" "${password}"\n`);
  writeOwnFiles(folder, {
    'pgbouncer.ini': ['[databases]', `* = host=127.0.0.1 port=${serverPort}`, '[pgbouncer]', ...lines, ''].join('\n'),
    'users.txt': users.join(''),
  });
  const server = spawn(executable, [join(folder, 'pgbouncer.ini')], {
    env: { ...process.env, LD_LIBRARY_PATH: libraries.join(delimiter) },
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  const end = (): void => (server.kill('SIGKILL'), rmSync(folder, { recursive: true, force: true }));
  const ended = once(server, 'exit').finally(onExit(end));
  const stop = async (): Promise<void> => void (end(), await ended);
  const log: string[] = [];
  for await (const line of createInterface(server.stderr)) {
    log.push(line);
    if (!line.includes('process up')) continue;
    server.stderr.resume();
    return { port, stop };
  }
  await stop();
  throw new Error(`pgbouncer ended at its start:\n${log.join('\n')}`);
}
