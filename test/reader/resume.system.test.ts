import { createHash, randomUUID } from 'node:crypto';
import { MongoClient } from 'mongodb';
import {
  ChangeStreamStrategy,
  ConnectionError,
  DBReader,
  IncrementalStrategy,
  MemoryHWMStore,
  MongoDB,
  PaginateByCountPartitioner,
  t,
} from 'tidemark';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { startReplicaSet, type ReplicaSet } from '../../servers/replica-set.js';
import { collectionCopy, folderCopy } from '../changes/copies.js';
import { liveThrough } from '../changes/scenarios.js';
import { idsOf, valued } from '../support/jobs.js';
import { errorOf, openCursors, range } from '../support/reading.js';

const COUNT = 300;
let set: ReplicaSet;
let client: MongoClient;
let members: MongoClient[];
let databases = 0;

beforeAll(async () => {
  const fastTimeouts = ['cursorTimeoutMillis=200', 'clientCursorMonitorFrequencySecs=1'].flatMap((parameter) => [
    '--setParameter',
    parameter,
  ]);
  set = await startReplicaSet({ members: 3, args: fastTimeouts });
  client = new MongoClient(set.uri);
  members = client.options.hosts.map((host) => new MongoClient(`mongodb://${host}/?directConnection=true`));
});

afterAll(async () => {
  await Promise.all([client, ...members].map((each) => each.close()));
  await set.stop();
});

async function failPoint(member: MongoClient, configureFailPoint: string, mode: unknown, data?: object) {
  const turn = (newMode: unknown) =>
    member.db('admin').command({ configureFailPoint, mode: newMode, ...(data && { data }) });
  await turn(mode);
  onTestFinished(async () => void (await turn('off')));
  return () => turn('off');
}

const primaryNow = async () => (await client.db('admin').command({ hello: 1 })).me;

async function elect() {
  const old = await primaryNow();
  await client.db('admin').command({ replSetStepDown: 30, secondaryCatchUpPeriodSecs: 30 });
  // The driver sends a hello to the old primary until it has heard of the change.
  await expect.poll(primaryNow, { timeout: 30_000 }).not.toBe(old);
  const member = members.find(({ options }) => String(options.hosts[0]) === old)!;
  await member.db('admin').command({ replSetFreeze: 0 });
}

/** An incremental read of three partitions, with `meddle` called at each batch. */
async function job(settings: { options?: object; pipeline?: object } = {}) {
  const name = `resume_${databases++}`;
  const items = client.db(name).collection<any>('items');
  await items.insertMany(valued(...range(COUNT)), { writeConcern: { w: 3 } });
  // After a feigned shutdown the driver shuns the member until its next heartbeat, by default for 10 seconds.
  const mongo = new MongoDB({ uri: `${set.uri}&appName=${name}&heartbeatFrequencyMS=500`, database: name });
  onTestFinished(() => mongo.close());
  const store = new MemoryHWMStore();
  const options = { batchSize: 10, partitioner: new PaginateByCountPartitioner({ count: 3 }), ...settings.options };
  const reader = new DBReader({
    connection: mongo,
    source: 'items',
    dfSchema: t.struct({ _id: t.integer() }),
    hwm: { name: 'a', expression: '_id' },
    ...settings,
    options,
  });
  const run = (meddle: (index: number) => unknown = () => {}) =>
    new IncrementalStrategy({ store }).run(async () => {
      const batches = [];
      for await (const batch of await reader.run()) await meddle(batches.push(batch.toRows()));
      return idsOf(batches.flat());
    });
  const failCommand = (mode: unknown, data: object) =>
    failPoint(client, 'failCommand', mode, { failCommands: ['getMore'], appName: name, ...data });
  return { name, items, store, run, failCommand };
}

/** A snapshot with the default layout, of ids in no order. `read` expects each of them once. */
async function snapshot({ options = {}, collection = {}, serverApi }: Record<string, any> = {}) {
  const name = `resume_${databases++}`;
  const items = await client.db(name).createCollection<any>('items', collection);
  const ids = range(COUNT).map((n) => createHash('md5').update(String(n)).digest('hex'));
  await items.insertMany(
    ids.map((_id) => ({ _id, v: 0 })),
    { writeConcern: { w: 3 } },
  );
  const own = new MongoClient(set.uri, { appName: name, heartbeatFrequencyMS: 500, monitorCommands: true, serverApi });
  onTestFinished(() => own.close());
  const finds: any[] = [];
  own.on('commandStarted', ({ command }) => command.find && !command.limit && finds.push(command));
  const reader = new DBReader({
    connection: new MongoDB({ client: own, database: name }),
    source: 'items',
    dfSchema: t.struct({ _id: t.string() }),
    where: { v: { $gte: 0 } },
    options: { batchSize: 10, ...options },
  });
  async function read(meddle: (index: number) => unknown): Promise<void> {
    const batches = [];
    for await (const batch of await reader.run()) await meddle(batches.push(batch.toRows().map(({ _id }) => _id)));
    expect(batches.flat().sort()).toEqual(ids.toSorted());
  }
  const breakOff = (errorCode: number) =>
    Promise.all(
      members.map((member) =>
        failPoint(member, 'failCommand', { times: 1 }, { failCommands: ['getMore'], appName: name, errorCode }),
      ),
    );
  return { items, ids, finds, read, breakOff };
}

describe('a snapshot of random ids', () => {
  it.each([
    ['a collection', {}, true],
    ['a clustered collection', { collection: { clusteredIndex: { key: { _id: 1 }, unique: true } } }, true],
    ['secondaries', { options: { readPreference: 'secondary' } }, true],
    ['a capped collection', { collection: { capped: true, size: 1e6 } }, false],
    ['the strict Stable API', { serverApi: { version: '1', strict: true } }, false],
  ])('gives each once across lost cursors and updates, from %s', async (_, settings, scans) => {
    const { items, finds, read, breakOff } = await snapshot(settings);
    await read((index) => index % 8 === 3 && Promise.all([breakOff(43), items.updateMany({}, { $inc: { v: 1 } })]));
    expect([finds.length > 1, finds.some((find) => find.$_requestResumeToken)]).toEqual([true, scans]);
  });

  it('goes on by its token, also after maxTimeMS, and gives a document once that is inserted again', async () => {
    const { items, ids, finds, read, breakOff } = await snapshot();
    await read(async (index) => {
      if (index === 12) await breakOff(50);
      if (index !== 3) return;
      // Those behind the cursor, the one of its token, and some ahead.
      const moved = ids.slice(0, 100);
      await items.deleteMany({ _id: { $in: moved } });
      await items.insertMany(moved.map((_id) => ({ _id, v: 0 })));
      await breakOff(43);
    });
    expect(finds.map((find) => find.$_startAt !== undefined)).toEqual([false, true, true]);
  });

  it('starts again on the new primary, and leaves out what it has given', async () => {
    const { finds, read, breakOff } = await snapshot();
    await read((index) => index === 10 && elect().then(() => breakOff(43)));
    expect(finds.filter((find) => !find.$_startAt).length).toBeGreaterThan(1);
  });
});

describe('on three members', () => {
  it('resumes after each killed cursor', async () => {
    const { name, run } = await job();
    let [killed, nextKill] = [0, 3];
    const rows = await run(async (index) => {
      if (index < nextKill) return;
      // A cursor that is reading ahead is not listed as idle.
      const idle = await vi.waitFor(
        async () => {
          const busyOrIdle = await client
            .db('admin')
            .aggregate([{ $currentOp: { idleCursors: true } }, { $match: { ns: `${name}.items` } }], {
              promoteLongs: false,
            })
            .toArray();
          expect(busyOrIdle.filter(({ type }) => type !== 'idleCursor')).toEqual([]);
          return busyOrIdle.map(({ cursor }) => cursor.cursorId);
        },
        { timeout: 20_000, interval: 10 },
      );
      if (idle.length === 0) return;
      killed += (await client.db(name).command({ killCursors: 'items', cursors: idle })).cursorsKilled.length;
      nextKill = index + 2;
    });
    expect([rows, killed > 5]).toEqual([range(COUNT), true]);
  });

  it.each([{ closeConnection: true }, { errorCode: 91 }, { errorCode: 43, failCommands: ['find', 'getMore'] }])(
    'resumes after %j',
    async (fault) => {
      const { run, failCommand } = await job();
      expect(await run((index) => index % 10 === 3 && failCommand({ times: 2 }, fault))).toEqual(range(COUNT));
    },
  );

  it('throws when its retries run out, and leaves the mark', async () => {
    const { name, run, failCommand, store } = await job({ options: { maxRetries: 2 } });
    const error = await errorOf(run((index) => index === 2 && failCommand('alwaysOn', { errorCode: 43 })));
    expect(error).toBeInstanceOf(ConnectionError);
    expect([error.message, await store.list(), await openCursors({ client, name })]).toEqual([
      expect.stringContaining('2 further attempts'),
      [],
      0,
    ]);
  });

  it('throws rather than guess, where an _id does not name one row', async () => {
    const { run, failCommand } = await job({ pipeline: { $unwind: '$v' } });
    await expect(run((index) => index === 2 && failCommand({ times: 1 }, { errorCode: 43 }))).rejects.toThrow(
      'after $unwind',
    );
  });

  it("outlasts the server's cursor time-out", async () => {
    const { items, run } = await job({ options: { maxRetries: 0 } });
    const sweeps = async () => (await client.db('admin').command({ serverStatus: 1 })).localTime.getTime();
    const pause = async () => {
      // The server looks for idle cursors once a second.
      const until = (await sweeps()) + 2300;
      await expect.poll(sweeps, { timeout: 30_000, interval: 200 }).toBeGreaterThan(until);
    };
    expect([await run((index) => index === 1 && pause()), await items.countDocuments()]).toEqual([range(COUNT), COUNT]);
  });

  it('waits for a secondary that lags, and loses nothing', async () => {
    const { name, items, run } = await job({ options: { readPreference: 'secondary' } });
    await run();
    const roles = await Promise.all(members.map((member) => member.db('admin').command({ hello: 1 })));
    const secondaries = members.filter((_, i) => roles[i].secondary);
    // This stops at once, where rsSyncApplyStop may let one more batch through.
    const releases = await Promise.all(secondaries.map((member) => failPoint(member, 'stopReplProducer', 'alwaysOn')));
    await items.insertMany(
      range(20, COUNT).map((_id) => ({ _id })),
      { writeConcern: { w: 1 } },
    );
    const running = run();
    const waiting = async () =>
      (
        await Promise.all(
          secondaries.map((member) =>
            member.db('admin').command({ currentOp: 1, appName: name, 'command.find': 'items' }),
          ),
        )
      ).flatMap(({ inprog }) => inprog);
    await expect.poll(waiting, { timeout: 30_000 }).not.toEqual([]);
    await Promise.all(releases.map((release) => release()));
    expect(await running).toEqual(range(20, COUNT));
  });

  it.each(['a collection', 'files'])(
    'keeps a copy in %s equal under random traffic, across two elections',
    async (place) => {
      const db = client.db(`resume_${databases++}`);
      const uri = `${set.uri.replace('/?', `/${db.databaseName}?`)}&heartbeatFrequencyMS=500`;
      await liveThrough({ uri, client, db }, place === 'files' ? await folderCopy() : collectionCopy({ uri, db }), [
        elect,
        elect,
      ]);
    },
  );

  it('starts the scan of a first copy again on another member, and says so', async () => {
    const db = client.db(`resume_${databases++}`);
    const ids = range(40).map(() => randomUUID());
    await db.collection<any>('items').insertMany(
      ids.map((_id) => ({ _id })),
      { writeConcern: { w: members.length } },
    );
    const warnings: string[] = [];
    const logger = { debug() {}, info() {}, error() {}, warn: (text: string) => void warnings.push(text) };
    const connection = new MongoDB({ uri: `${set.uri}&heartbeatFrequencyMS=500`, database: db.databaseName, logger });
    onTestFinished(() => connection.close());
    const dfSchema = t.struct({ _id: t.string() });
    const reader = new DBReader({ connection, source: 'items', dfSchema, hwm: { name: 'items' } });
    const strategy = new ChangeStreamStrategy({ store: new MemoryHWMStore(), maxChanges: 10 });
    const windows = await strategy.run(async ({ index }) => {
      const frame = await reader.run();
      if (index === 2) await elect();
      return (await frame.toArray()).map(({ _id }) => _id);
    });
    expect(windows.slice(3).flat().sort()).toEqual(ids.sort());
    expect(warnings.filter((text) => text.includes('starts again'))).toHaveLength(1);
  });

  it('resumes when the primary steps down and shuts down', async () => {
    const { run } = await job();
    const first = await primaryNow();
    const rows = await run(async (index) => {
      if (index === 3) await client.db('admin').command({ replSetStepDown: 60 });
      // A cursor outlives a step-down, but not its server.
      if (index === 6)
        await set.members.find((member) => first.endsWith(`:${member.instanceInfo!.port}`))!.stop({ doCleanup: false });
    });
    expect([rows, (await primaryNow()) === first]).toEqual([range(COUNT), false]);
  });
});
