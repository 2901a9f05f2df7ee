import { inspect } from 'node:util';
import { ConfigError, ConnectionError, MongoDB } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshDatabase } from './support/database.js';
import { errorOf } from './support/reading.js';
import { closedPort } from './support/ports.js';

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
    const port = await closedPort();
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
