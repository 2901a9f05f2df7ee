import { BSON, MongoClient, type MongoClientOptions } from 'mongodb';
import { ChangeStreamStrategy, DBReader, DBWriter, MongoDB, MongoHWMStore, t } from 'tidemark';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { startReplicaSet, type ReplicaSet } from '../../servers/replica-set.js';
import { oplogSpanOf } from '../../src/mongodb/oplog.js';
import { isTransient } from '../../src/support/transient.js';
import { proxied } from '../support/proxy.js';
import { errorOf, range, rowsOf } from '../support/reading.js';

vi.mock('../../src/mongodb/watchdog-limits.js', () => import('./short-limits.js'));

const dfSchema = t.struct({ _id: t.integer() });
const ROWS = range(10).map((_id) => ({ _id }));
const until = (check: () => unknown) => vi.waitFor(check, { timeout: 30_000, interval: 20 });

let set: ReplicaSet;
let root: MongoClient;
let count = 0;

beforeAll(async () => {
  set = await startReplicaSet({ auth: { user: 'root', password: 'root-password' } });
  root = new MongoClient(set.uri);
  for (const [user, role] of Object.entries({ reader: 'readAnyDatabase', writer: 'readWriteAnyDatabase' }))
    await root.db('admin').command({ createUser: user, pwd: 'secret', roles: [role], mechanisms: ['SCRAM-SHA-1'] });
});
afterAll(async () => {
  await root?.close();
  await set?.stop();
});

/** A database of its own behind a proxy. With `borrowed`, the client is the test's. */
async function shop(user: string, query = '', borrowed?: MongoClientOptions) {
  const database = `shop${count++}`;
  const db = root.db(database);
  await db.collection<any>('items').insertMany(ROWS);
  const { proxy, uri } = await proxied(
    `mongodb://${user}:secret@${root.options.hosts[0]}/${database}?authSource=admin&appName=${database}${query}`,
  );
  const warnings: string[] = [];
  const logger = { warn: (text: string) => void warnings.push(text) };
  const client = borrowed && new MongoClient(uri, borrowed);
  const connection = new MongoDB(client ? { client, database, logger } : { uri, logger });
  onTestFinished(async () => void (await connection.close(), await client?.close()));
  const read = () => rowsOf(new DBReader({ connection, source: 'items', dfSchema, options: { batchSize: 3 } }));

  /** Silences the first connection that sends this text. */
  function silenceAt(text: string) {
    let isDone = false;
    proxy.toServer = (bytes, line) => {
      if (!isDone && bytes.includes(text)) isDone = line.isSilent = true;
      return bytes;
    };
    return () => isDone;
  }
  async function fail(failCommands: string[], data: object, times = 1e6) {
    const configure = (mode: unknown) =>
      root
        .db('admin')
        .command({ configureFailPoint: 'failCommand', mode, data: { failCommands, appName: database, ...data } });
    const mend = async () => void (await configure('off'));
    onTestFinished(mend);
    await configure({ times });
    return mend;
  }
  /** Gives a call that inserts a row, and waits until the copy has it. */
  async function follow() {
    const reader = new DBReader({
      connection,
      source: 'items',
      dfSchema,
      hwm: { name: 'a' },
      options: { maxRetries: 1 },
    });
    const writer = new DBWriter({ connection, target: 'copy' });
    const strategy = new ChangeStreamStrategy({ store: new MongoHWMStore({ connection }), intervalMs: 10 });
    const block = async () => writer.run(await reader.run());
    await strategy.run(block);
    const stop = new AbortController();
    const ended = strategy.follow(block, { signal: stop.signal });
    ended.catch(() => {});
    onTestFinished(() => (stop.abort(), ended));
    let rows = ROWS.length;
    const deliver = async () => {
      await db.collection<any>('items').insertOne({ _id: rows++ });
      await Promise.race([ended, until(async () => expect(await db.collection('copy').countDocuments()).toBe(rows))]);
    };
    await deliver();
    return deliver;
  }
  return { connection, proxy, warnings, read, silenceAt, fail, follow };
}

const SILENT = expect.stringContaining('went silent');

describe('a silent connection', () => {
  it.each([
    ['getMore', '&maxPoolSize=1', undefined],
    ['find', '', { serverApi: { version: '1', strict: true } } as const],
  ])('is replaced at a %s, for a user who may only read', async (command, query, borrowed) => {
    const { read, silenceAt, warnings } = await shop('reader', query, borrowed);
    silenceAt(`${command}\0`);
    expect(await read()).toEqual(ROWS);
    expect(warnings).toContainEqual(SILENT);
  });

  it('ends a login', async () => {
    const { connection, silenceAt } = await shop('reader');
    silenceAt('saslContinue');
    const error = await errorOf(connection.check());
    expect([error.message, isTransient(error)]).toEqual([expect.stringContaining('did not answer the login'), true]);
  });

  it('ends a request that is too large to be sent', async () => {
    const { connection, proxy } = await shop('reader');
    await connection.check();
    for (const line of proxy.lines) line.client.pause();
    const request = connection.use('ping', ({ db }) => db.command({ ping: 1, comment: 'x'.repeat(15e6) }));
    expect(await errorOf(request)).toMatchObject({ reason: 'connectionLost', message: SILENT });
  });

  it('is found once, when the whole idle pool has gone silent', async () => {
    const { connection, proxy, read, warnings } = await shop('reader');
    await Promise.all(range(6).map(() => connection.check()));
    proxy.silenceAll();
    expect(await read()).toEqual(ROWS);
    expect(warnings).toEqual([SILENT]);
  });

  it('does not hold up close()', async () => {
    const { connection, silenceAt } = await shop('reader');
    const lease = await connection.lease();
    await lease.db.collection('items').find().batchSize(2).next();
    lease.release();
    const wasSilenced = silenceAt('killCursors');
    await connection.close();
    expect(wasSilenced()).toBe(true);
  });

  it('does not stop a follower, at its stream, its write or its mark', async () => {
    const { follow, silenceAt } = await shop('writer');
    const deliver = await follow();
    for (const text of ['getMore', 'copy\0', 'lastRevision']) {
      const wasSilenced = silenceAt(text);
      await deliver();
      await until(() => expect(wasSilenced()).toBe(true));
      await deliver();
    }
  });

  it('is not mistaken for a slow query, even if the heartbeat goes silent meanwhile', async () => {
    const { connection, proxy, fail, warnings } = await shop(
      'reader',
      '&heartbeatFrequencyMS=500&connectTimeoutMS=2500',
    );
    await connection.check();
    await fail(['ping'], { blockConnection: true, blockTimeMS: 4000 }, 1);
    const [monitor] = proxy.lines;
    monitor.isSilent = true;
    await connection.check();
    expect(warnings).toEqual([]);
  });

  it('is not assumed where the server will not say', async () => {
    const { connection, proxy, fail, warnings } = await shop('reader');
    await connection.check();
    await fail(['ping'], { blockConnection: true, blockTimeMS: 2000 }, 1);
    proxy.toServer = (bytes) => Buffer.from(bytes.toString('latin1').replace('currentOp', 'unknownOp'), 'latin1');
    await connection.check();
    expect(warnings).toEqual([]);
  });
});

describe('a passing error', () => {
  it.each([
    ...[462, 402, 406, 407, 412, 365, 433, 64, 189, 14031].map((errorCode) => ({ errorCode })),
    { errorCode: 8, errorLabels: ['SystemOverloadedError'] },
    { errorCode: 8, errorLabels: ['RetryableError'] },
  ])('is transient: %j', async (fault) => {
    const { connection, fail } = await shop('reader', '&retryReads=false');
    await fail(['ping'], fault);
    expect(isTransient(await errorOf(connection.check()))).toBe(true);
  });

  it.each([
    [['getMore', 'aggregate'], { errorCode: 462 }],
    [['find'], { errorCode: 407 }],
    [['update', 'insert'], { errorCode: 14031 }],
    [['update', 'insert'], { writeConcernError: { code: 189, errmsg: 'Primary stepped down' } }],
    [['update', 'insert'], { writeConcernError: { code: 64, errmsg: 'waiting for replication timed out' } }],
  ])('of %j is outlasted by a follower: %j', async (commands, fault) => {
    const { follow, fail, warnings } = await shop('writer');
    const deliver = await follow();
    const mend = await fail(commands, fault);
    const heldUp = until(() => expect(warnings).toContainEqual(expect.stringContaining('is held up')));
    await Promise.all([deliver(), heldUp.then(mend)]);
    await deliver();
    await until(() => expect(warnings).toContainEqual(expect.stringContaining('is going again')));
  });
});

describe("Atlas's code 8000", () => {
  it('is a refusal where there is a way around', async () => {
    const { connection, fail } = await shop('reader');
    await fail(['find'], { errorCode: 8000 });
    expect(await oplogSpanOf(connection, new Date())).toBeUndefined();
  });

  it.each([
    ['user is not allowed to do action [find] on [shop.quota]', 'privilegeMissing'],
    ['CMD_NOT_ALLOWED: ping', 'privilegeMissing'],
    ['bad auth : authentication failed', 'loginRefused'],
    ['you are over your space quota, using 513 MB of 512 MB', 'quotaExceeded'],
    ['cannot create a new collection -- already using 500 collections of 500', 'quotaExceeded'],
  ])('with "%s" is %s', async (errmsg, reason) => {
    const { connection, proxy } = await shop('reader');
    await connection.check();
    const body = BSON.serialize({ ok: 0, code: 8000, codeName: 'AtlasError', errmsg });
    proxy.toServer = (request, line) => {
      if (!request.includes('ping\0')) return request;
      const header = Buffer.alloc(21);
      header.writeInt32LE(header.length + body.length, 0);
      request.copy(header, 8, 4, 8);
      request.copy(header, 12, 12, 16);
      line.client.write(Buffer.concat([header, body]));
      return undefined;
    };
    const error = await errorOf(connection.check());
    expect(error).toMatchObject({ reason, facts: { serverCode: 8000 } });
    expect(isTransient(error)).toBe(false);
  });
});
