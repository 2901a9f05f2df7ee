import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { ConnectionString } from 'mongodb-connection-string-url';
import { MongoMemoryReplSet, type MongoMemoryServer } from 'mongodb-memory-server-core';
import { findMongod } from './find-mongod.js';
import { onExit } from './on-exit.js';

export interface ReplicaSetOptions {
  readonly name?: string;
  readonly members?: number;
  /** Switches access control on, with this root user in `admin`. */
  readonly auth?: { readonly user: string; readonly password: string };
  /** More arguments for every mongod. */
  readonly args?: readonly string[];
}

export interface ReplicaSet {
  /** Names every member and no database. With `auth`, it holds the root user's credentials. */
  readonly uri: string;
  readonly version: string;
  readonly members: readonly MongoMemoryServer[];
  /** Ends the servers and removes their data. */
  stop(): Promise<void>;
}

/** Starts a throwaway replica set on the loopback interface, with fail points enabled. */
export async function startReplicaSet({
  name = 'testset',
  members = 1,
  auth,
  args = [],
}: ReplicaSetOptions = {}): Promise<ReplicaSet> {
  const systemBinary = await findMongod();
  const version = versionOf(systemBinary);
  const folder = mkdtempSync(join(process.env.TIDEMARK_MONGOD_DATA || tmpdir(), 'tidemark-mongod-'));
  const set = new MongoMemoryReplSet({
    binary: { systemBinary, version },
    instanceOpts: Array.from({ length: members }, (_, index) => {
      const dbPath = join(folder, String(index));
      mkdirSync(dbPath);
      return { dbPath, launchTimeout: 60_000 };
    }),
    replSet: {
      name,
      count: members,
      ip: '127.0.0.1',
      storageEngine: 'wiredTiger',
      args: [
        '--setParameter',
        'enableTestCommands=1',
        '--setParameter',
        'diagnosticDataCollectionEnabled=false',
        ...(process.platform === 'win32' ? [] : ['--nounixsocket']),
        ...args,
      ],
      auth: auth ? { enable: true, customRootName: auth.user, customRootPwd: auth.password } : { enable: false },
    },
  });

  const cancelCleanUp = onExit(() => destroy(set, folder));
  const stop = async (): Promise<void> => {
    // The data is thrown away, and a clean shutdown takes a second or more.
    await Promise.all(set.servers.map(kill));
    await set.stop();
    destroy(set, folder);
    cancelCleanUp();
  };
  try {
    await set.start();
  } catch (error) {
    await stop();
    throw error;
  }
  return { uri: uriOf(set, auth), version, members: set.servers, stop };
}

/** mongodb-memory-server warns unless it is told the version of a binary that it did not pick. */
function versionOf(binary: string): string {
  const output = execFileSync(binary, ['--version'], { encoding: 'utf8' });
  const version = /^db version v(\d+\.\d+\.\d+)/m.exec(output)?.[1];
  if (!version)
    throw new Error(`${binary} does not answer --version as mongod does. Name one in MONGOMS_SYSTEM_BINARY.`);
  return version;
}

function uriOf(set: MongoMemoryReplSet, auth: ReplicaSetOptions['auth']): string {
  const uri = new ConnectionString(set.getUri());
  if (auth) {
    uri.username = encodeURIComponent(auth.user);
    uri.password = encodeURIComponent(auth.password);
    uri.searchParams.set('authSource', 'admin');
  }
  return uri.toString();
}

async function kill(server: MongoMemoryServer): Promise<void> {
  const mongod = server.instanceInfo?.instance.mongodProcess;
  if (mongod?.kill('SIGKILL')) await once(mongod, 'exit');
}

function destroy(set: MongoMemoryReplSet, folder: string): void {
  const folders = [folder];
  for (const server of set.servers) {
    // A member that is still starting has no handle yet; mongodb-memory-server's watchdog ends that one.
    server.instanceInfo?.instance.mongodProcess?.kill('SIGKILL');
    const keyFile = server.instanceInfo?.keyfileLocation;
    if (keyFile) folders.push(dirname(keyFile));
  }
  for (const path of folders) rmSync(path, { recursive: true, force: true, maxRetries: 5 });
}
