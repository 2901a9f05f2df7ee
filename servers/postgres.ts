import { execFile, execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, realpathSync, rmSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';
import { findServer } from './find-server.js';
import { freePort } from './free-port.js';
import { onExit } from './on-exit.js';
import { serverCache } from './server-cache.js';
import { isInReach, unprivileged, unprivilegedFolder, writeOwnFiles } from './unprivileged.js';

export interface PostgresOptions {
  /** Settings of the server, by their names in postgresql.conf. */
  readonly settings?: Readonly<Record<string, string | number>>;
  /** Files for the data folder, such as pg_hba.conf or server.key, by their names. */
  readonly files?: Readonly<Record<string, string>>;
  /** Where to look for initdb and micromamba. By default the PATH, and Debian's folders. */
  readonly searchPath?: string;
}

export interface PostgresServer {
  /** Logs in as the superuser, who needs no password, and names the database `postgres`. */
  readonly uri: string;
  readonly port: number;
  readonly version: string;
  /** The data folder, which holds pg_hba.conf. */
  readonly folder: string;
  /** Ends the server as a crash would, and keeps its data. */
  crash(): Promise<void>;
  /** Starts it again after `crash`. */
  start(): Promise<void>;
  /** Copies the server's files, as a physical backup does. Gives the call that puts them back. Both restart it. */
  snapshot(): Promise<() => Promise<void>>;
  /** Ends the server and removes its data. */
  stop(): Promise<void>;
}

/** Debian keeps the server's programs off the PATH. */
const DEBIAN = '/usr/lib/postgresql';

const READY = /ready to accept (read-only )?connections/;
/** Root's own cache is usually closed to other users. */
const SYSTEM_CACHE = '/var/cache/tidemark/servers';

function usualSearchPath(): string {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => Number(b) - Number(a)) : [];
  return [process.env.PATH, ...versions.map((version) => join(DEBIAN, version, 'bin'))].join(delimiter);
}

async function findPrograms(searchPath: string): Promise<string> {
  const cache = isInReach(serverCache()) ? serverCache() : SYSTEM_CACHE;
  const initdb = await findServer({
    executable: 'initdb',
    searchPath,
    isUsable: isInReach,
    conda: { name: 'postgresql', version: '17', executable: 'initdb', cache },
    remedy: 'Install PostgreSQL 13 or later, and put initdb on the PATH.',
  });
  return dirname(realpathSync(initdb));
}

async function untilReady(server: ChildProcess): Promise<void> {
  const log: string[] = [];
  for await (const line of createInterface(server.stderr!)) {
    log.push(line);
    if (READY.test(line)) break;
  }
  server.stderr!.resume();
  if (!READY.test(log.at(-1) ?? '')) throw new Error(`postgres ended at its start:\n${log.join('\n')}`);
}

/** Starts a throwaway PostgreSQL on the loopback interface. */
export async function startPostgres(options: PostgresOptions = {}): Promise<PostgresServer> {
  const { settings = {}, files = {}, searchPath = usualSearchPath() } = options;
  const [programs, port, owner] = [await findPrograms(searchPath), await freePort(), unprivileged()];
  const folder = unprivilegedFolder('tidemark-postgres-', process.env.TIDEMARK_POSTGRES_DATA || undefined);
  const as = { ...owner, cwd: folder };
  let [server, ended]: [ChildProcess | undefined, Promise<unknown> | undefined] = [undefined, undefined];
  const remove = (): void => rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  const cancelCleanUp = onExit(() => (server?.kill('SIGQUIT'), remove()));

  const crash = async (): Promise<void> => void (server?.kill('SIGQUIT'), await ended);
  const stop = (): Promise<void> => crash().then(remove).finally(cancelCleanUp);
  const start = async (): Promise<void> => {
    const all = { listen_addresses: '127.0.0.1', port, unix_socket_directories: '', ...settings };
    const flags = Object.entries(all).map(([name, value]) => `--${name}=${value}`);
    server = spawn(join(programs, 'postgres'), ['-D', folder, ...flags], {
      ...as,
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    ended = once(server, 'exit');
    await untilReady(server);
  };

  const snapshot = async (): Promise<() => Promise<void>> => {
    const copy = join(folder, `snapshot-${randomUUID()}.tar`);
    const tar = (...args: string[]): Promise<unknown> => promisify(execFile)('tar', args, as);
    const entries = (): string[] => readdirSync(folder).filter((name) => !name.startsWith('snapshot-'));
    await crash();
    await tar('-cf', copy, ...entries());
    await start();
    return async () => {
      await crash();
      for (const name of entries()) rmSync(join(folder, name), { recursive: true });
      await tar('-xpf', copy);
      await start();
    };
  };

  try {
    const flags = ['--username=postgres', '--auth=trust', '--encoding=UTF8', '--locale=C', '--no-sync'];
    await promisify(execFile)(join(programs, 'initdb'), ['-D', folder, ...flags], as);
    writeOwnFiles(folder, files);
    await start();
  } catch (error) {
    await stop();
    throw error;
  }
  const version = /\d+\.\d+/.exec(execFileSync(join(programs, 'postgres'), ['--version'], { encoding: 'utf8' }))![0];
  return {
    uri: `postgresql://postgres@127.0.0.1:${port}/postgres`,
    port,
    version,
    folder,
    crash,
    start,
    snapshot,
    stop,
  };
}
