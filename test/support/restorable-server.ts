import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MongoClient } from 'mongodb';
import { vi } from 'vitest';
import { findMongod } from '../../servers/find-mongod.js';
import { freePort } from '../../servers/free-port.js';
import { onExit } from '../../servers/on-exit.js';

function replace(folder: string, original: string): void {
  rmSync(folder, { recursive: true, force: true });
  cpSync(original, folder, { recursive: true, filter: (path) => !path.endsWith('diagnostic.data') });
}

/** A replica set of one member with access control, whose files can be saved and put back. It keeps its port. */
export async function startRestorableServer(moreArgs: readonly string[] = []) {
  const folder = mkdtempSync(join(process.env.TIDEMARK_MONGOD_DATA || tmpdir(), 'tidemark-mongod-'));
  const [data, snapshot, keyFile] = ['data', 'snapshot', 'key'].map((name) => join(folder, name));
  mkdirSync(data);
  writeFileSync(keyFile, 'onlyForTests', { mode: 0o600 });
  const binary = await findMongod();
  const port = await freePort();
  const host = `127.0.0.1:${port}`;
  const login = `root:root-secret@${host}`;
  const asMember = [
    '--replSet',
    'restorable',
    '--keyFile',
    keyFile,
    '--setParameter',
    'shutdownTimeoutMillisForSignaledShutdown=0',
    ...moreArgs,
  ];
  let kill: (signal?: NodeJS.Signals) => Promise<unknown>;

  const start = (args: string[], ownPort = port) => {
    const place = ['--dbpath', data, '--port', String(ownPort), '--bind_ip', '127.0.0.1', '--nounixsocket'];
    const mongod = spawn(binary, [...place, ...args], { stdio: 'ignore' });
    const ended = once(mongod, 'exit').finally(onExit(() => mongod.kill('SIGKILL')));
    kill = (signal = 'SIGKILL') => (mongod.kill(signal), ended);
  };
  const admin = async (address: string, command: object, database = 'admin') => {
    const client = new MongoClient(`mongodb://${address}/?directConnection=true&minHeartbeatFrequencyMS=50`);
    return client
      .db(database)
      .command(command)
      .finally(() => client.close());
  };
  const elected = () => vi.waitUntil(async () => (await admin(host, { hello: 1 })).isWritablePrimary, 60_000);
  const initiate = { replSetInitiate: { _id: 'restorable', members: [{ _id: 0, host }] } };
  const restartAfter = async (work: () => void) => {
    await kill();
    work();
    start(asMember);
    await elected();
  };

  start(asMember);
  await admin(host, initiate);
  await elected();
  await admin(host, { createUser: 'root', pwd: 'root-secret', roles: ['root'] });
  return {
    host,
    uri: `mongodb://${login}/`,
    restart: () => restartAfter(() => {}),
    /** No election comes between this and the restore, so none can give the restore away. */
    takeSnapshot: async () => {
      const client = new MongoClient(`mongodb://${login}/`);
      await client.db('admin').command({ fsync: 1, lock: true });
      replace(snapshot, data);
      await client.db('admin').command({ fsyncUnlock: 1 });
      await client.close();
    },
    restore: () => restartAfter(() => replace(data, snapshot)),
    /** Keeps the data, and begins a new oplog. */
    initiateAgain: async () => {
      // After a kill, a server without `local` crashes as it starts.
      await kill('SIGTERM');
      const otherPort = await freePort();
      start([], otherPort);
      await admin(`127.0.0.1:${otherPort}`, { dropDatabase: 1 }, 'local');
      await kill('SIGTERM');
      start(asMember);
      await admin(login, initiate);
      await elected();
    },
    stop: async () => {
      await kill();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
