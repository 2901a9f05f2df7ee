import { cpSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { rollOplog } from '../../support/oplog.js';
import { tempFolder } from '../../support/temp-folder.js';
import { APP_NAME, COPIES, type Copy, type Round, type RoundSettings } from './round.js';

export interface Fault {
  readonly name: string;
  /** The faults of one track come in turn, and the tracks run side by side. */
  readonly track: Place | 'servers' | 'process';
  /** `dice` is a random whole number, for the details. */
  make(round: Round, dice: number): Promise<unknown>;
}

/** A fault that may leave a copy wrong. */
export interface Damage extends Fault {
  /** The reasons that name it. With none, that copy must come to no harm. */
  reasons(copy: Copy, settings: RoundSettings): string[];
}

type Place = Copy | 'source';
type Proxy = Round['routes'][Place]['proxy'];

const pick = <Value>(values: readonly Value[], dice: number): Value => values[dice % values.length];
const aWhile = (dice: number) => sleep(300 + (dice % 900));

const outages = new Map<Proxy, number>();

/** Outages of one proxy may overlap. */
async function refusing(proxy: Proxy, meanwhile: () => Promise<unknown>): Promise<void> {
  const count = (step: number): void => {
    outages.set(proxy, (outages.get(proxy) ?? 0) + step);
    proxy.refuses = outages.get(proxy)! > 0;
  };
  count(1);
  await meanwhile().finally(() => count(-1));
}

/** Texts in a follower's requests, in either case. */
const REQUESTS = {
  source: ['getMore', 'accounts'],
  table: ['commit', 'delete', 'insert'],
  collection: ['updates', 'deletes'],
};

/** Gives the next request of some kind to `filter`, if one comes soon. */
async function intercept(round: Round, place: Place, dice: number, filter: Proxy['toServer']): Promise<void> {
  const { proxy } = round.routes[place];
  const request = new RegExp(pick(REQUESTS[place], dice), 'i');
  let isDone = false;
  proxy.toServer = (bytes, line) => {
    if (isDone || !request.test(bytes.toString('latin1'))) return bytes;
    isDone = true;
    return filter(bytes, line);
  };
  for (let look = 0; look < 30 && !isDone; look++) await sleep(50);
  isDone = true;
}

const networkFaults = (place: Place): Fault[] => [
  { name: `silent ${place}`, track: place, make: async ({ routes }) => routes[place].proxy.silenceAll() },
  {
    name: `cut ${place}`,
    track: place,
    make: (
      {
        routes: {
          [place]: { proxy },
        },
      },
      dice,
    ) => refusing(proxy, () => (proxy.cutAll(), aWhile(dice))),
  },
  {
    name: `lost reply of the ${place}`,
    track: place,
    make: (round, dice) =>
      intercept(round, place, dice, (bytes, line) => void (line.server.write(bytes), (line.isSilent = true))),
  },
];

/** The client loses its connection, and its request arrives after it has tried again. */
const lateRequest = (place: Copy): Fault => ({
  name: `late request to the ${place}`,
  track: place,
  async make(round, dice) {
    let arrival: Promise<unknown> | undefined;
    await intercept(round, place, dice, (bytes, line) => {
      line.isSilent = true;
      line.client.destroy();
      arrival = aWhile(dice)
        .then(() => line.server.write(bytes))
        .then(() => sleep(200))
        .then(line.cut);
      return undefined;
    });
    await arrival;
  },
});

const PASSING_ERRORS = [
  ...[462, 402, 406, 407, 412, 189, 91, 11602].map((errorCode) => ({ errorCode })),
  { errorCode: 8, errorLabels: ['SystemOverloadedError'] },
  { closeConnection: true },
];
const READS = ['find', 'aggregate', 'getMore', 'listCollections'];
const WRITES = ['insert', 'update', 'delete', 'findAndModify'];

const failPoint = (name: string, place: 'source' | 'collection', failCommands: string[], errors: object[]): Fault => ({
  name,
  track: 'servers',
  async make({ servers }, dice) {
    const data = { failCommands, appName: APP_NAME, ...pick(errors, dice) };
    const configure = (mode: unknown) =>
      servers[place].client.db('admin').command({ configureFailPoint: 'failCommand', mode, data });
    await configure({ activationProbability: 0.4 });
    await aWhile(dice);
    await configure('off');
  },
});

/** Gives the call that puts the marks back as they are now, with their records and leases. */
async function backUpStore({ store, folder, sql, target }: Round): Promise<() => Promise<unknown>> {
  if (store === 'table') {
    await sql('drop table if exists backup; create table backup as table marks');
    return () => sql('lock table marks; delete from marks; insert into marks table backup');
  }
  if (store === 'collection') {
    const copy = (from: string, $out: string) => target.collection(from).aggregate([{ $out }]).toArray();
    await copy('marks', 'backup');
    return () => copy('backup', 'marks');
  }
  const backup = await tempFolder();
  cpSync(folder, backup, { recursive: true, filter: (path) => !/\.(tmp|lock)$/.test(path) });
  return async () => cpSync(backup, folder, { recursive: true });
}

/** After these, each copy must become equal by itself. */
export const PASSING: readonly Fault[] = [
  ...(['source', ...COPIES] as const).flatMap(networkFaults),
  ...COPIES.map(lateRequest),
  failPoint('errors of the source', 'source', READS, PASSING_ERRORS),
  failPoint('errors of the collection', 'collection', [...READS, ...WRITES], PASSING_ERRORS),
  failPoint(
    'unmet write concern',
    'collection',
    WRITES,
    [64, 189].map((code) => ({ writeConcernError: { code, errmsg: 'waiting for replication' } })),
  ),
  { name: 'restart', track: 'process', make: (round) => round.restart() },
  {
    name: 'crash of PostgreSQL',
    track: 'servers',
    make: ({ servers }) => servers.table.crash().then(servers.table.start),
  },
  {
    name: 'locked table',
    track: 'servers',
    async make({ postgresUri }, dice) {
      const analyst = new pg.Client(postgresUri);
      await analyst.connect();
      await analyst.query(`begin; lock table "table" in ${pick(['share', 'access exclusive'], dice)} mode`);
      await aWhile(dice).finally(() => analyst.end());
    },
  },
  {
    name: 'locked collection',
    track: 'servers',
    async make({ servers }, dice) {
      const admin = servers.collection.client.db('admin');
      await admin.command({ fsync: 1, lock: true });
      await aWhile(dice).finally(() => admin.command({ fsyncUnlock: 1 }));
    },
  },
  {
    name: 'restored store',
    track: 'servers',
    async make(round, dice) {
      await round.catchUp();
      const restore = await backUpStore(round);
      await aWhile(dice);
      await restore();
    },
  },
];

/** Lets some changes reach the copies. The second wait shows that the window of the first has been checked and saved. */
const deliverSome = (round: Round, dice: number) => aWhile(dice).then(round.catchUp).then(round.catchUp);

export const DAMAGES: readonly Damage[] = [
  {
    name: 'rolled oplog',
    track: 'servers',
    reasons: () => ['historyLost'],
    async make(round) {
      const { proxy } = round.routes.source;
      await round.catchUp();
      const paused = [...proxy.lines].map((line) => line.client.pause());
      await refusing(proxy, () => sleep(300).then(() => rollOplog(round.servers.source.client)));
      for (const socket of paused) socket.resume();
    },
  },
  {
    name: 'restored source',
    track: 'servers',
    // The window in hand may meet a row that the source has lost, before the restore is found.
    reasons: () => ['historyLost', 'uniqueIndex'],
    async make(round, dice) {
      await round.servers.source.takeSnapshot();
      await deliverSome(round, dice);
      await round.servers.source.restore();
    },
  },
  {
    name: 'emptied targets',
    track: 'servers',
    reasons: () => ['targetEmptied'],
    async make(round, dice) {
      await deliverSome(round, dice);
      await Promise.all([
        round.sql(pick(['truncate "table"', 'delete from "table"'], dice)),
        round.collection.deleteMany(),
      ]);
    },
  },
  {
    name: 'restored targets',
    track: 'servers',
    // Marks that go back with their target still fit it. A row that has come back may stop a write before the check.
    reasons: (copy, { store }) => (copy === store ? [] : ['targetRestored', 'targetEmptied', 'uniqueIndex']),
    async make(round, dice) {
      const { table, collection } = round.servers;
      await round.catchUp();
      const [restoreTable] = await Promise.all([table.snapshot(), collection.takeSnapshot()]);
      await deliverSome(round, dice);
      await Promise.all([restoreTable(), collection.restore()]);
    },
  },
  {
    name: 'swallowed deletes',
    track: 'servers',
    reasons: (copy) => (copy === 'table' ? ['rowsIntercepted'] : []),
    async make(round, dice) {
      await round.catchUp();
      await round.sql(`create function swallow() returns trigger language plpgsql as 'begin return null; end';
        create trigger swallow before delete on "table" for each row execute function swallow()`);
      await deliverSome(round, dice);
      await round.sql('drop trigger swallow on "table"');
    },
  },
];
