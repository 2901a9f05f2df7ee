import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { MongoClient } from 'mongodb';
import { ConnectionString } from 'mongodb-connection-string-url';
import { isExecutable } from './executable.js';
import { findMongod } from './find-mongod.js';
import { freePort } from './free-port.js';
import { onExit } from './on-exit.js';
import { startReplicaSet, type ReplicaSet } from './replica-set.js';

const mongos = join(dirname(await findMongod()), 'mongos');

export const hasMongos: boolean = isExecutable(mongos);
export const SHARDS = ['one', 'two'];
/** A change stream waits until every member has vouched for a time, which an idle one would do every ten seconds. */
const FREQUENT_NOOPS = ['--setParameter', 'periodicNoopIntervalSecs=1'];
/** A moved chunk is removed at once, where the server would wait 15 minutes. */
const SHARD_ARGS = ['--shardsvr', '--setParameter', 'orphanCleanupDelaySecs=0', ...FREQUENT_NOOPS];

export interface ShardedCluster {
  /** Names both routers. */
  readonly uri: string;
  stop(): Promise<void>;
}

function seedOf({ uri }: ReplicaSet): string {
  const { searchParams, hosts } = new ConnectionString(uri);
  return `${searchParams.get('replicaSet')}/${hosts.join(',')}`;
}

async function startRouter(config: ReplicaSet): Promise<{ host: string; stop(): Promise<void> }> {
  const port = await freePort();
  const args = ['--configdb', seedOf(config), '--bind_ip', '127.0.0.1', '--port', String(port), '--nounixsocket'];
  const router = spawn(mongos, [...args, '--setParameter', 'enableTestCommands=1'], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const ended = once(router, 'close').finally(onExit(() => router.kill('SIGKILL')));
  for await (const line of createInterface(router.stdout)) {
    if (!line.includes('Waiting for connections')) continue;
    router.stdout.resume();
    return { host: `127.0.0.1:${port}`, stop: async () => void (router.kill('SIGKILL'), await ended) };
  }
  throw new Error(`mongos ended before it listened on port ${port}.`);
}

/** Two shards behind two routers, on the loopback interface, with the balancer off. The first has a secondary. */
export async function startShardedCluster(): Promise<ShardedCluster> {
  const config = await startReplicaSet({ name: 'settings', args: ['--configsvr', ...FREQUENT_NOOPS] });
  const shards: ReplicaSet[] = [];
  for (const name of SHARDS)
    shards.push(await startReplicaSet({ name, members: name === SHARDS[0] ? 2 : 1, args: SHARD_ARGS }));
  const routers = [await startRouter(config), await startRouter(config)];
  const uri = `mongodb://${routers.map(({ host }) => host).join(',')}/`;

  const client = new MongoClient(uri);
  try {
    for (const shard of shards) await client.db('admin').command({ addShard: seedOf(shard) });
    await client.db('admin').command({ balancerStop: 1 });
  } finally {
    await client.close();
  }
  return {
    uri,
    stop: async () => void (await Promise.all([...routers, ...shards, config].map((each) => each.stop()))),
  };
}
