// Targets that lose rows behind the back of their mark, and events that only look like that.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cp, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { MongoClient } from 'mongodb';
import pg from 'pg';
import { ChangeStreamStrategy, DataFrame, DBWriter, FileDFWriter, MongoDB, t, verify } from 'tidemark';
import { runDistributed, startWorker } from 'tidemark/bullmq';
import { PostgresHWMStore } from 'tidemark/postgres';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { findMongod } from '../../servers/find-mongod.js';
import { freePort } from '../../servers/free-port.js';
import { onExit } from '../../servers/on-exit.js';
import { startPostgres, type PostgresServer } from '../../servers/postgres.js';
import { startRedis, type Redis } from '../../servers/redis.js';
import { systemClock } from '../../src/support/clock.js';
import { RunMarker } from '../../src/targets/files/run-marker.js';
import { IdleCheck } from '../../strategies/changes/idle-check.js';
import { Scheduler } from '../../strategies/changes/scheduler.js';
import { itemsUpTo, mirrored } from '../changes/mirror.js';
import { freshPostgres } from '../support/postgres.js';
import { startRestorableServer } from '../support/restorable-server.js';
import { tempFolder } from '../support/temp-folder.js';

const RESTORED = expect.stringMatching(/has gone back in time.*verify\(\{ repair/);
const EMPTIED = expect.stringContaining('has been emptied');
const POLLING = { timeout: 30_000 };

let server: PostgresServer;
let redis: Redis;
beforeAll(async () => {
  [server, redis] = await Promise.all([startPostgres({ settings: { fsync: 'off' } }), startRedis()]);
});
afterAll(() => Promise.all([server.stop(), redis.stop()]));

interface Writer {
  run(frame: DataFrame<any>): Promise<unknown>;
}

/** A source whose first copy is in the target. */
async function copied(writerFor: (mongo: MongoDB) => Writer, count = 100) {
  const mirror = await mirrored({ intervalMs: 20 });
  const { items, reader, strategy } = mirror;
  const writer = writerFor(mirror.mongo);
  const write = async () => writer.run(await reader.run());
  const sync = () => strategy.run(write);
  await items.insertMany(itemsUpTo(count));
  await sync();
  return {
    ...mirror,
    writer,
    write,
    sync,
    /** Writes a window, and fails before its mark. */
    die: () =>
      expect(strategy.run(() => write().then(() => Promise.reject(new Error('killed'))))).rejects.toThrow('killed'),
    /** Runs `meanwhile` after the target has been looked at, and before the rows go in. */
    race: (meanwhile: () => Promise<unknown>) =>
      strategy.run(async () => {
        const frame = await reader.run();
        return writer.run(frame.filter(() => meanwhile().then(() => true)));
      }),
    losses: () => mirror.warnings.filter((text) => /gone back|emptied|replaced|vanished/.test(text)),
  };
}

async function table(count?: number, ddl?: string, options?: { onDelete: 'mark' }) {
  const database = await freshPostgres(server.uri);
  if (ddl) await database.sql(ddl);
  const copy = await copied(() => new DBWriter({ connection: database.postgres, target: 'copy', options }), count);
  return { ...copy, sql: database.sql, postgres: database.postgres, uri: database.uri };
}

const PARTITIONED = `create table copy (_id integer primary key, n integer) partition by range (_id);
  create table low partition of copy for values from (0) to (2); create table high partition of copy default`;

describe('a table', () => {
  it('is named once after a restore, whatever kind of change it lost, and not after a restart', async () => {
    const copies = [await table(), await table(), await table()];
    const restore = await server.snapshot();
    await copies[0].items.insertOne({ _id: 100, n: 0 });
    await copies[1].items.updateOne({ _id: 5 }, { $set: { n: 1 } });
    await copies[2].items.deleteOne({ _id: 5 });
    for (const { sync } of copies) await sync();
    expect(copies.flatMap(({ losses }) => losses())).toEqual([]);
    await restore();
    for (const { sql, sync, losses } of copies) {
      // Takes the transaction ids and the log past those that were lost.
      await sql('create table noise (n int)');
      await sql('do $$ begin for i in 1..200 loop insert into noise values (i); commit; end loop; end $$');
      await sync();
      await sync();
      expect(losses()).toEqual([RESTORED]);
    }
  });

  it('is named after a restore though every sampled row has changed again', async () => {
    const { items, sync, losses } = await table();
    const restore = await server.snapshot();
    const touch = (below: number) => items.updateMany({ _id: { $lt: below } }, { $inc: { n: 1 } }).then(sync);
    await touch(100);
    for (let i = 0; i < 20; i++) await touch(99);
    await restore();
    await items.updateMany({ _id: { $gt: 0 } }, { $inc: { n: 1 } });
    await sync();
    await sync();
    expect(losses()).toEqual([RESTORED]);
  });

  it('may lose the rows that are marked as deleted', async () => {
    const { items, sql, sync, losses } = await table(8, undefined, { onDelete: 'mark' });
    await items.deleteMany({ _id: { $gt: 0 } });
    await sync();
    await sql('delete from copy where "_deletedAt" is not null');
    await server.crash();
    await server.start();
    await sync();
    expect(losses()).toEqual([]);
  });

  it('is named by a live follower, unless its marks have gone back with it', async () => {
    const apart = await table();
    const together = await table();
    await together.sql('drop table copy');
    const store = new PostgresHWMStore({ connection: together.postgres });
    const strategy = new ChangeStreamStrategy({ store, intervalMs: 20 });
    await strategy.run(together.write);
    const restore = await server.snapshot();
    const followers = [apart.follow(apart.write), together.follow(together.write, strategy)];
    const insert = async (_id: number) => {
      for (const { items, sql } of [apart, together]) {
        await items.insertOne({ _id, n: 0 });
        await expect.poll(() => sql('select from copy where _id = $1', [_id]), POLLING).toHaveLength(1);
      }
    };
    await insert(100);
    await insert(101);
    await restore();
    await insert(102);
    await expect.poll(apart.losses, POLLING).toEqual([RESTORED]);
    await expect.poll(() => together.sql('select from copy'), POLLING).toHaveLength(103);
    for (const { end } of followers) await end();
    expect(together.losses()).toEqual([]);
  });

  it('gives no alarm after rewrites, a repair, a kill and a crash', async () => {
    const { items, reader, writer, store, sql, sync, die, losses } = await table(4, PARTITIONED);
    await items.deleteMany({ _id: { $lt: 2 } });
    await sync();
    await sql('vacuum full copy');
    await sync();
    await sql('alter table copy alter n type bigint');
    await items.insertOne({ _id: 9, n: 0 });
    await sync();
    await items.deleteMany({ _id: { $gt: 2 } });
    await die();
    await sql('delete from copy');
    await verify({ reader, writer: writer as DBWriter, store, repair: true });
    await server.crash();
    await server.start();
    await sync();
    expect(losses()).toEqual([]);
  });

  it('may be replaced by an equal one, as from a dump, but not by an older one', async () => {
    const { items, sql, sync, losses } = await table();
    const dump = () => sql('create table dump (like copy including all); insert into dump select * from copy');
    const restore = () => sql('drop table copy; alter table dump rename to copy').then(sync);
    await dump().then(restore);
    await dump().then(restore);
    expect(losses()).toEqual([]);
    await dump();
    await items.updateOne({ _id: 5 }, { $set: { n: 1 } }).then(sync);
    await restore();
    await sync();
    expect(losses()).toEqual([expect.stringContaining('has been replaced')]);
  });

  it('is looked at by an idle follower, which neither calls its block nor changes its record', async () => {
    const { store, sql, write, losses } = await table();
    const stop = new AbortController();
    const block = vi.fn(write);
    let skippedMs = 0;
    const scheduler = new Scheduler({ ...systemClock, now: () => systemClock.now() + skippedMs });
    const following = new ChangeStreamStrategy({ store }).followOn(scheduler.join(), block, stop.signal);
    onTestFinished(() => (stop.abort(), following));
    const asked = vi.spyOn(IdleCheck.prototype, 'runIfDue');
    onTestFinished(() => asked.mockRestore());
    const idle = async () => {
      asked.mockClear();
      await expect.poll(() => ((skippedMs += 60_000), asked.mock.calls.length), POLLING).toBeGreaterThan(1);
    };
    await idle();
    const saves = vi.spyOn(store, 'setRecord');
    await idle();
    expect([losses(), saves.mock.calls]).toEqual([[], []]);
    await sql('alter table copy rename to away');
    await idle();
    await sql('alter table away rename to copy; delete from copy');
    await idle();
    expect(losses()).toEqual([expect.stringContaining('has vanished'), EMPTIED]);
    expect(block).toHaveBeenCalledOnce();
  });

  it.each([
    ['a row', 'update copy set n = n'],
    ['the table, which needs a column', 'alter table copy drop n; commit; begin; select from copy'],
  ])('lets a follower stop while another holds %s', async (_, statement) => {
    const { items, sql, write, follow, sync, uri } = await table();
    const analyst = new pg.Client(uri);
    await analyst.connect();
    onTestFinished(() => analyst.end());
    await analyst.query(`begin; ${statement}`);
    await items.updateOne({ _id: 5 }, { $set: { n: 7 } });
    const { end } = follow(write);
    await expect.poll(() => sql('select from pg_locks where not granted'), POLLING).toHaveLength(1);
    await end();
    await analyst.query('commit');
    await sync();
    expect(await sql('select n from copy where _id = 5')).toEqual([{ n: 7 }]);
  });

  it.each([
    ['truncate copy', undefined],
    ['delete from copy', undefined],
    ['truncate low', PARTITIONED],
  ])('is named once if "%s" comes just before our own insert', async (statement, ddl) => {
    const { items, sql, sync, race, losses } = await table(100, ddl);
    await items.insertOne({ _id: 100, n: 0 });
    await race(() => sql(statement));
    expect(losses()).toEqual([EMPTIED]);
    await sync();
    expect(losses()).toEqual([EMPTIED]);
  });
});

/** A mongod whose files can be put back. */
async function restorableMongod() {
  const folder = await tempFolder(process.env.TIDEMARK_MONGOD_DATA || undefined);
  const port = await freePort();
  const start = async (path: string) => {
    const args = ['--dbpath', path, '--bind_ip', '127.0.0.1', '--port', String(port), '--nounixsocket'];
    const child = spawn(await findMongod(), args, { stdio: ['ignore', 'pipe', 'inherit'] });
    const ended = once(child, 'close').finally(onExit(() => child.kill('SIGKILL')));
    for await (const line of createInterface(child.stdout)) if (line.includes('Waiting for connections')) break;
    child.stdout.resume();
    return async () => void (child.kill('SIGKILL'), await ended);
  };
  let kill = await start(folder);
  onTestFinished(() => kill());
  const restart = async (path: string, meanwhile?: () => Promise<void>) => {
    await kill();
    await meanwhile?.();
    kill = await start(path);
  };
  const snapshot = async () => {
    const copy = await tempFolder(process.env.TIDEMARK_MONGOD_DATA || undefined);
    await restart(folder, () => cp(folder, copy, { recursive: true }));
    return () => restart(copy);
  };
  return { uri: `mongodb://127.0.0.1:${port}/target`, snapshot };
}

describe('a collection', () => {
  const collection = (count?: number) => copied((connection) => new DBWriter({ connection, target: 'copy' }), count);

  it('is named after a restore, and not after a restart that follows a repair', async () => {
    const { uri, snapshot } = await restorableMongod();
    const connection = new MongoDB({ uri });
    const client = new MongoClient(uri);
    onTestFinished(() => Promise.all([connection.close(), client.close()]).then(() => {}));
    const { items, sync, losses, reader, writer, store } = await copied(
      () => new DBWriter({ connection, target: 'copy' }),
    );
    await items.updateMany({}, { $set: { n: 1 } });
    // As a repair would, ahead of the mark.
    await client
      .db()
      .collection('copy')
      .updateMany({}, { $set: { n: 1 } }, { writeConcern: { journal: true } });
    const restore = await snapshot();
    await new ChangeStreamStrategy({ store, maxChanges: 10 }).run(async () => writer.run(await reader.run()));
    await items.updateOne({ _id: 5 }, { $set: { n: 2 } });
    await sync();
    expect(losses()).toEqual([]);
    await restore();
    await sync();
    expect(losses()).toEqual([RESTORED]);
  }, 120_000);

  it('is named by its oplog after a restore that no sampled row shows, unless only others lost writes', async () => {
    const server = await startRestorableServer();
    // Otherwise the driver refuses a primary that has forgotten an election.
    const uri = `${server.uri}?directConnection=true`;
    const connection = new MongoDB({ uri, database: 'target' });
    const client = new MongoClient(uri);
    onTestFinished(() => Promise.all([connection.close(), client.close()]).then(server.stop));
    const { items, sync, losses } = await copied(() => new DBWriter({ connection, target: 'copy' }));
    const change = () => items.updateOne({ _id: 5 }, { $inc: { n: 1 } }).then(sync);
    await change();
    await server.takeSnapshot();
    await client.db('target').collection('other').insertOne({});
    await sync();
    await server.restore();
    await change();
    await server.restart();
    await change();
    expect(losses()).toEqual([]);
    await server.restore();
    await change();
    await change();
    expect(losses()).toEqual([RESTORED]);
  }, 120_000);

  it('is named if it is cleared just before our own insert', async () => {
    const { db, items, race, losses } = await collection();
    await items.insertOne({ _id: 100, n: 0 });
    await race(() => db.collection('copy').deleteMany());
    expect(losses()).toEqual([EMPTIED]);
  });

  it('may lose rows to an index that expires them', async () => {
    const { db, sync, losses } = await collection();
    await db.collection('copy').createIndex({ at: 1 }, { expireAfterSeconds: 60 });
    await db.collection<any>('copy').deleteMany({ _id: { $gt: 0 } });
    await sync();
    expect(losses()).toEqual([]);
  });
});

async function folder() {
  const path = join(await tempFolder(), 'copy');
  const copy = await copied(() => new FileDFWriter({ path, format: 'jsonl' }));
  const files = async () =>
    (await readdir(path)).filter((name) => name.endsWith('.jsonl')).map((name) => join(path, name));
  const snapshot = async () => {
    await cp(path, `${path}.old`, { recursive: true });
    return () => rm(path, { recursive: true }).then(() => cp(`${path}.old`, path, { recursive: true }));
  };
  return { ...copy, path, files, snapshot };
}

describe('a folder', () => {
  it.each([true, false])(
    'is named after a restore, with a remedy that it takes (with markers: %s)',
    async (hasMarkers) => {
      const { path, items, sync, snapshot, losses } = await folder();
      const restore = await snapshot();
      await items.deleteOne({ _id: 5 });
      await sync();
      await restore();
      if (!hasMarkers) await rm(join(path, '_tidemark'), { recursive: true });
      await sync();
      await sync();
      expect(losses()).toEqual([expect.stringMatching(/has gone back in time.*change the writer's path/)]);
    },
  );

  it.each(['begins', 'is written', 'is written by a worker'])(
    'is named if it is restored as a window %s',
    async (when) => {
      const { items, sync, race, snapshot, losses } = await folder();
      const restore = await snapshot();
      await items.deleteOne({ _id: 5 });
      await sync();
      await items.insertOne({ _id: 100, n: 0 });
      onTestFinished(() => void vi.restoreAllMocks());
      if (when === 'begins') {
        const { place } = RunMarker;
        vi.spyOn(RunMarker, 'place').mockImplementationOnce((...args) => restore().then(() => place(...args)));
      } else if (when === 'is written') await expect(race(restore)).rejects.toThrow('or a restore');
      else {
        // A worker does not miss its run's marker.
        vi.spyOn(RunMarker, 'place').mockResolvedValueOnce();
        await race(restore);
      }
      await sync();
      await sync();
      expect(losses()).toEqual([expect.stringContaining('has gone back in time')]);
    },
  );

  it('gives no alarm if only its markers have gone back', async () => {
    const { path, items, sync, snapshot, losses } = await folder();
    await snapshot();
    for (const _id of [1, 2, 3]) await items.deleteOne({ _id }).then(sync);
    await rm(join(path, '_tidemark'), { recursive: true });
    await cp(join(`${path}.old`, '_tidemark'), join(path, '_tidemark'), { recursive: true });
    await items.deleteOne({ _id: 4 }).then(sync);
    expect(losses()).toEqual([]);
  });

  it.each([true, false])('gives no alarm after a kill and a compaction (with markers: %s)', async (hasMarkers) => {
    const { path, items, sync, die, files, losses } = await folder();
    await items.deleteOne({ _id: 5 });
    await die();
    await sync();
    const merged = await files();
    await writeFile(join(path, 'all.jsonl'), await Promise.all(merged.map((file) => readFile(file))));
    for (const file of merged) await rm(file);
    if (!hasMarkers) await rm(join(path, '_tidemark'), { recursive: true });
    await sync();
    expect(losses()).toEqual([]);
  });

  it('is named if its files are removed while a window is written', async () => {
    const { items, sync, race, files, losses } = await folder();
    const [first] = await files();
    await items.insertOne({ _id: 100, n: 0 });
    await race(() => rm(first));
    await sync();
    expect(losses()).toEqual([EMPTIED]);
  });

  it('is not offered an overwrite', async () => {
    const { path } = await folder();
    const frame = DataFrame.from([{ n: 1 }], t.struct({ n: t.integer() }));
    const load = new FileDFWriter({ path, format: 'jsonl', ifExists: 'error' }).run(frame);
    await expect(load).rejects.toThrow(/Use an empty folder\.$/);
  });
});

describe('workers', () => {
  /** Enough ids for three parts of a window. */
  const MANY = 2500;

  it('name a restored table and a restored folder once, and not their own deletes', async () => {
    const inTable = await table(MANY + 10);
    const inFolder = await folder();
    const runs = [inTable, inFolder].map(({ name, reader, writer, strategy }) => {
      const channel = { redis: { host: redis.host, port: redis.port }, queue: name };
      const jobs = { items: { reader, handle: (frame: DataFrame<any>) => writer.run(frame) } };
      const worker = startWorker({ ...channel, concurrency: 3, jobs });
      onTestFinished(() => worker.close());
      return () => strategy.run(() => runDistributed({ ...channel, job: 'items', reader }));
    });
    const run = () => Promise.all(runs.map((each) => each()));
    await inTable.items.deleteMany({ _id: { $gte: 10 } });
    await run();
    const restores = [await server.snapshot(), await inFolder.snapshot()];
    const added = itemsUpTo(2 * MANY).slice(MANY);
    for (const { items } of [inTable, inFolder]) await items.insertMany(added);
    await run();
    expect([...inTable.losses(), ...inFolder.losses()]).toEqual([]);
    for (const restore of restores) await restore();
    await run();
    await run();
    expect(inTable.losses()).toEqual([RESTORED]);
    expect(inFolder.losses()).toEqual([expect.stringContaining('has gone back in time')]);
  });
});
