// One job that follows a collection into a table and a collection, each server behind a proxy of its own.
import { MongoClient } from 'mongodb';
import type { FollowResult } from 'tidemark';
import { onTestFinished, vi } from 'vitest';
import { startPostgres } from '../../../servers/postgres.js';
import { Log } from '../../../src/support/logger.js';
import { JOB, worded } from '../../../src/support/wording.js';
import { smallOplog } from '../../support/oplog.js';
import { freshPostgres } from '../../support/postgres.js';
import { proxied } from '../../support/proxy.js';
import { startRestorableServer } from '../../support/restorable-server.js';
import { tempFolder } from '../../support/temp-folder.js';
import { jobFrom } from '../job-files.js';
import { startAccounts, type Account } from './accounts.js';

/** Each names a stream, its mark and its target. */
export const COPIES = ['table', 'collection'] as const;
export type Copy = (typeof COPIES)[number];

export interface RoundSettings {
  readonly seed: number;
  readonly store: Copy | 'folder';
  readonly onHistoryLost: 'error' | 'snapshot';
  readonly maxChanges: number;
}

/** An error or a warning of the job. */
export interface Report {
  readonly isError: boolean;
  readonly copy: Copy | undefined;
  readonly reason: string;
  readonly message: string;
}

/** Whatever takes longer counts as a hang. */
export const PATIENCE = { timeout: 60_000, interval: 50 };
export const APP_NAME = 'follower';
const QUICK_DRIVER = 'authSource=admin&heartbeatFrequencyMS=500&minHeartbeatFrequencyMS=50';

async function startMongod(args: string[] = []) {
  const server = await startRestorableServer(['--setParameter', 'enableTestCommands=1', ...args]);
  const client = new MongoClient(`${server.uri}?${QUICK_DRIVER}`);
  return { ...server, client, stop: () => client.close().then(server.stop) };
}

export async function startServers() {
  const [source, collection, table] = await Promise.all([
    startMongod(smallOplog(4)),
    startMongod(),
    startPostgres({ settings: { fsync: 'off' } }),
  ]);
  return { source, collection, table };
}
export type Servers = Awaited<ReturnType<typeof startServers>>;

let rounds = 0;

export async function startRound(servers: Servers, { seed, store, ...strategy }: RoundSettings) {
  const name = `round${rounds++}`;
  const accounts = servers.source.client.db(name).collection<Account>('accounts');
  const target = servers.collection.client.db(name);
  const collection = target.collection<Account>('collection');
  const { uri: postgresUri, sql } = await freshPostgres(servers.table.uri);
  await sql('create table "table" (_id integer primary key, n integer not null, email text not null unique)');
  await collection.createIndex({ email: 1 }, { unique: true });
  const stopTraffic = await startAccounts(accounts, seed);

  const settings = `${QUICK_DRIVER}&appName=${APP_NAME}&connectTimeoutMS=3000&serverSelectionTimeoutMS=3000`;
  const routes = {
    source: await proxied(`${servers.source.uri}${name}?${settings}`),
    collection: await proxied(`${servers.collection.uri}${name}?${settings}`),
    table: await proxied(postgresUri),
  };
  const folder = await tempFolder();
  const contents = {
    connection: { uri: routes.source.uri },
    store: store === 'folder' ? { path: folder } : { connection: { uri: routes[store].uri }, [store]: 'marks' },
    streams: COPIES.map((copy) => ({
      reader: { source: 'accounts', dfSchema: '_id INT, n INT, email STRING', hwm: { name: copy } },
      writer: { connection: { uri: routes[copy].uri }, target: copy },
      strategy: { type: 'changeStream', intervalMs: 50, leaseMs: 3000, ...strategy },
    })),
  };

  const reports: Report[] = [];
  const logger = new Log(({ reason, facts, message }) => {
    const copy = COPIES.find((copy) => facts.mark === copy || String(facts.target).includes(copy));
    reports.push({ isError: false, copy, reason, message: worded(message, JOB) });
  });
  const noteResult = (result: FollowResult): void => {
    if (result.ok) return;
    const { reason, message } = result.error;
    reports.push({ isError: true, copy: result.name as Copy, reason, message });
  };
  /** With connections of its own, as a new process has. */
  const start = async () => {
    const { job } = await jobFrom(contents, { logger });
    const stopper = new AbortController();
    const ended = job.follow({ signal: stopper.signal, onResult: noteResult }).finally(() => job.close());
    ended.catch(({ message }) => {
      for (const copy of COPIES) reports.push({ isError: true, copy, reason: 'thrown', message });
    });
    const stop = () => (stopper.abort(), ended);
    onTestFinished(async () => void (await stop()));
    return stop;
  };
  let stop = await start();

  const hasFailed = (copy: Copy) => reports.some((report) => report.isError && report.copy === copy);
  const rowsOf = (place: Copy | 'source', below = 2 ** 31 - 1): Promise<Account[]> =>
    place === 'table'
      ? sql('select * from "table" where _id < $1 order by _id', [below])
      : (place === 'source' ? accounts : collection).find({ _id: { $lt: below } }, { sort: { _id: 1 } }).toArray();
  let markers = 0;

  return {
    servers,
    store,
    folder,
    target,
    collection,
    sql,
    postgresUri,
    routes,
    reports,
    rowsOf,
    hasFailed,
    stopTraffic,
    stop: () => stop(),
    restart: async () => void (await stop(), (stop = await start())),
    /** Writes a new row, and waits until each stream has delivered it or failed. */
    async catchUp(): Promise<void> {
      const _id = -++markers;
      await accounts.insertOne({ _id, n: 0, email: `marker ${_id}` });
      for (const copy of COPIES) {
        await vi.waitFor(async () => {
          if (hasFailed(copy) || (await rowsOf(copy, _id + 1)).length > 0) return;
          throw new Error(`The stream of the ${copy} hangs.`);
        }, PATIENCE);
      }
    },
  };
}
export type Round = Awaited<ReturnType<typeof startRound>>;
