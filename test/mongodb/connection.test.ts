import { once } from 'node:events';
import { inspect } from 'node:util';
import { type CommandStartedEvent, MongoClient, ObjectId } from 'mongodb';
import { ConnectionString } from 'mongodb-connection-string-url';
import { ConfigError, ConnectionError, DataFrame, DBWriter, MongoDB, type MongoDBOptions, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { startProgram } from '../support/processes.js';
import { errorOf, range, rowsOf, withItems } from '../support/reading.js';
import { freePort } from '../../servers/free-port.js';

describe('MongoDB', () => {
  it('connects by uri, by host and by a borrowed client, which it leaves open', async () => {
    const { uri, client, name } = await freshDatabase();
    const { host, port } = client.options.hosts[0];
    for (const options of [{ uri }, { host: host!, port, database: name }, { client, database: name }]) {
      const mongo = new MongoDB(options);
      expect((await mongo.check()).database).toBe(name);
      await mongo.close();
    }
    let closed = false;
    client.on('topologyClosed', () => (closed = true));
    await new MongoDB({ client, database: name }).close();
    expect(closed).toBe(false);
  });

  it('says which server does not answer, without the password', async () => {
    const port = await freePort();
    const mongo = new MongoDB({
      host: '127.0.0.1',
      port,
      user: 'etl',
      password: 'p@ss/word',
      database: 'shop',
      extra: { serverSelectionTimeoutMS: 200 },
    });
    const error = await errorOf(mongo.check());
    expect(error).toBeInstanceOf(ConnectionError);
    expect(error.message).toMatch(new RegExp(`127.0.0.1:${port}/shop.*Check that the server runs`));
    expect(inspect([error, mongo], { depth: 20, showHidden: true }) + JSON.stringify(mongo)).not.toMatch(/p(@|%40)ss/);
  });

  it('names a replica set that the server is no member of', async () => {
    const url = new ConnectionString((await freshDatabase()).uri);
    url.searchParams.delete('directConnection');
    url.searchParams.set('replicaSet', 'other');
    url.searchParams.set('serverSelectionTimeoutMS', '1500');
    await expect(new MongoDB({ uri: String(url) }).check()).rejects.toThrow('belongs to the replica set "other"');
  });

  it.each([
    [{}, 'needs one of uri, host and client'],
    ['mongodb://etl:hunter2@127.0.0.1/shop', 'takes an object'],
    [{ uri: 'mongodb://127.0.0.1' }, 'no database is named'],
    [{ uri: 'mongodb://etl:hunter2@/shop' }, 'the uri is not valid'],
    [{ uri: 'mongodb://etl:12/hunter2@127.0.0.1/shop' }, 'the uri is not valid'],
    [{ uri: 'http://etl:hunter2@127.0.0.1/shop' }, 'the uri is not valid'],
    [{ uri: 'mongodb://127.0.0.1/shop', host: '127.0.0.1' }, 'got uri and host'],
    [{ uri: 'mongodb://127.0.0.1/shop', password: 'hunter2' }, 'password goes with host'],
    [{ host: 'etl:hunter2@127.0.0.1', database: 'shop' }, 'Pass it as uri'],
    [{ uri: 'mongodb://127.0.0.1/shop', keepAliveMs: 2 ** 31 }, 'keepAliveMs'],
    [{ host: '127.0.0.1', databse: 'shop' }, 'Did you mean "database"?'],
  ])('refuses %j', (options, message) => {
    const error = (() => {
      try {
        return new MongoDB(options as never);
      } catch (thrown) {
        return thrown;
      }
    })();
    expect(error).toBeInstanceOf(ConfigError);
    expect((error as Error).message).toContain(message);
    expect(inspect(error)).not.toContain('hunter2');
  });
});

/** A `clientFactory` that keeps its clients, and what they send, in view. */
function recordingFactory() {
  const clients: MongoClient[] = [];
  const closed: MongoClient[] = [];
  const commands: CommandStartedEvent[] = [];
  const clientFactory = (uri: string): MongoClient => {
    const client = new MongoClient(uri, { monitorCommands: true });
    client.on('topologyClosed', () => closed.push(client)).on('commandStarted', (event) => commands.push(event));
    clients.push(client);
    return client;
  };
  return { clientFactory, clients, closed, commands };
}

describe('the shared client', () => {
  it('serves equal settings, and closes with the last of them', async () => {
    const { uri } = await freshDatabase();
    const { clientFactory, clients, closed } = recordingFactory();
    const [first, second] = await Promise.all(
      [1, 2].map(() => new MongoDB({ uri, clientFactory, keepAliveMs: 600_000 }).check()),
    );
    expect(clients).toHaveLength(1);
    await first.close();
    expect(closed).toHaveLength(0);
    await second.close();
    expect(closed).toHaveLength(1);
  });

  it('is not shared by other settings, and closes with await using', async () => {
    const { uri } = await freshDatabase();
    const { clientFactory, clients, closed } = recordingFactory();
    {
      await using usual = new MongoDB({ uri, clientFactory });
      await using wider = new MongoDB({ uri, clientFactory, localThreshold: 40 });
      await usual.check();
      await wider.check();
    }
    expect(clients.map(({ options }) => options.localThresholdMS)).toEqual([15, 40]);
    expect(closed).toHaveLength(2);
  });

  it('closes keepAliveMs after its last use, never during one, and opens again', async () => {
    const { uri } = await freshDatabase();
    const { clientFactory, clients, closed } = recordingFactory();
    await using connection = new MongoDB({ uri, clientFactory, keepAliveMs: 0 });
    const frame = DataFrame.from([{ n: 1 }, { n: 2 }, { n: 3 }], t.struct({ n: t.integer() }));
    await new DBWriter({ connection, target: 'items', options: { maxBatchSize: 1 } }).run(frame);
    expect([clients.length, closed.length]).toEqual([1, 0]);
    // Timers fire in order, so the default of five seconds would lose this race.
    await once(clients[0], 'topologyClosed', { signal: AbortSignal.timeout(4000) });
    await connection.check();
    expect(clients).toHaveLength(2);
  });

  it('is made anew after a factory has failed, whose error shows no password', async () => {
    let calls = 0;
    const clientFactory = (uri: string): never => {
      throw new Error(`Call ${++calls} cannot use ${uri}`);
    };
    const mongo = new MongoDB({ host: '127.0.0.1', user: 'etl', password: 'hunter2/', database: 'a', clientFactory });
    await errorOf(mongo.check());
    const error = await errorOf(mongo.check());
    expect(error.message).toContain('Call 2');
    expect(inspect(error, { depth: null })).not.toContain('hunter2');
  });

  it('lets a script that never calls close() exit', async () => {
    const { uri } = await withItems([{ _id: 1 }]);
    const program = startProgram('never-closes', { uri, keepAliveMs: 100 });
    expect(await program.next()).toMatchObject({ rows: 1 });
    expect(await program.ended).toBe(0);
  });

  it.each([0, 20])('lets a script exit that leaves an iterator, %i steps after a long pause', async (more) => {
    const { uri, client, name } = await withItems(range(1000).map((_id) => ({ _id })));
    const program = startProgram('leaves-iterator', { uri, more });
    expect([await program.next(), await program.ended]).toEqual([10 + 10 * more, 0]);
    const cursors = [{ $currentOp: { idleCursors: true } }, { $match: { type: 'idleCursor', ns: `${name}.items` } }];
    expect(await client.db('admin').aggregate(cursors).toArray()).toEqual([]);
  });
});

describe('the uri', () => {
  /** The factory makes no client, so no name is looked up. */
  async function uriFor(options: MongoDBOptions): Promise<ConnectionString> {
    let received = '';
    const clientFactory = (uri: string): never => {
      received = uri;
      throw new Error('Seen.');
    };
    await errorOf(new MongoDB({ ...options, clientFactory }).check());
    return new ConnectionString(received);
  }

  it.each([
    ['w=1&retryWrite=true&appName=a', '"retryWrite" is refused'],
    ['foo=1&bar=2', '"foo" is refused'],
    ['readPreferenceTags=east', '"readPreferenceTags" is refused'],
    ['appName=a&w=', '"w" is refused'],
    ['tls=true&tlsCAFile=/no/such.pem', '"tlsCAFile" is refused: ENOENT'],
    ['tlsCertificateKeyFilePassword=abc&hunter2=1', 'after tlsCertificateKeyFilePassword is refused'],
    ['tlsCertificateKeyFilePassword=abc&hunter2', 'after tlsCertificateKeyFilePassword is refused'],
  ])('names the bad option in %s', async (options, message) => {
    const uri = `mongodb://etl:hunter2@127.0.0.1:${await freePort()}/shop?${options}`;
    const error = await errorOf(new MongoDB({ uri }).check());
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toContain(message);
    expect(inspect(error)).not.toContain('hunter2');
  });

  it.each([[['a.invalid', 'b.invalid:2', '[::1]']], ['a.invalid, b.invalid:2,[::1]']])(
    'gives the port to each of %j that has none',
    async (host) => {
      expect((await uriFor({ host, port: 1, database: 'shop' })).hosts).toEqual([
        'a.invalid:1',
        'b.invalid:2',
        '[::1]:1',
      ]);
    },
  );

  it('takes options from the host, and from extra over those', async () => {
    const extra = { appname: 'a&b c', readPreferenceTags: ['dc:east', ''] };
    const { searchParams } = await uriFor({ host: 'a.invalid/?w=majority&appName=x', database: 'shop', extra });
    expect(searchParams.get('w')).toBe('majority');
    expect(searchParams.getAll('appName')).toEqual(['a&b c']);
    expect(searchParams.getAll('readPreferenceTags')).toEqual(['dc:east', '']);
  });

  it.each<MongoDBOptions>([
    { uri: 'mongodb+srv://etl:p%40ss@cluster.example.invalid/shop' },
    { driver: 'mongodb+srv', host: 'cluster.example.invalid', user: 'etl', password: 'p@ss', database: 'shop' },
  ])('keeps mongodb+srv for %j', async (options) => {
    expect(String(await uriFor(options))).toMatch('mongodb+srv://etl:p%40ss@cluster.example.invalid/shop?');
  });
});

describe('reads', () => {
  const ID = { _id: t.integer() };

  it.each([
    [{}, { mode: 'nearest', tags: [{ dc: 'east' }, {}] }],
    [
      { readPreference: { mode: 'secondaryPreferred', tags: [{ dc: 'west' }] } },
      { mode: 'secondaryPreferred', tags: [{ dc: 'west' }] },
    ],
  ])("send %j over the connection's read preference", async (options, expected) => {
    const { uri, reader } = await withItems([{ _id: 1 }]);
    const { clientFactory, commands } = recordingFactory();
    await using connection = new MongoDB({
      uri: `${uri}&readPreference=nearest&readPreferenceTags=dc:east&readPreferenceTags=`,
      clientFactory,
    });
    expect(await rowsOf(reader(ID, { connection, options }))).toEqual([{ _id: 1 }]);
    const query = commands.findLast(({ commandName }) => ['find', 'aggregate'].includes(commandName));
    expect(query?.command.$readPreference).toEqual(expected);
  });

  it.each([
    [{}, 'majority'],
    [{ readConcern: 'available' }, 'available'],
  ])("send %j over the connection's read concern", async (options, level) => {
    const { uri, reader } = await withItems([{ _id: 1 }]);
    const { clientFactory, commands } = recordingFactory();
    await using connection = new MongoDB({ uri: `${uri}&readConcernLevel=majority`, clientFactory });
    await rowsOf(reader(ID, { connection, options }));
    const query = commands.findLast(({ commandName }) => ['find', 'aggregate'].includes(commandName));
    expect(query?.command.readConcern).toMatchObject({ level });
  });
});

it('warns through a logger whose methods need their this, as those of pino do', async () => {
  const { uri, reader } = await withItems([{ _id: new ObjectId() }]);
  const logger = {
    lines: [] as string[],
    warn(message: string) {
      this.lines.push(message);
    },
  };
  await using connection = new MongoDB({ uri, logger });
  await new DBWriter({ connection, target: 'copy' }).run(await reader({ _id: t.string() }).run());
  expect(logger.lines).toEqual([expect.stringContaining('t.objectId()')]);
});
