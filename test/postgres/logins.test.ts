import { execFileSync } from 'node:child_process';
import dns from 'node:dns';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import pg from 'pg';
import { ConfigError, ConnectionError } from 'tidemark';
import { Postgres } from 'tidemark/postgres';
import { afterAll, beforeAll, describe, expect, inject, it, onTestFinished, vi } from 'vitest';
import { freePort } from '../../servers/free-port.js';
import { startPostgres, type PostgresServer } from '../../servers/postgres.js';
import { isTransient } from '../../src/support/transient.js';
import { runProgram } from '../support/processes.js';
import { errorOf } from '../support/reading.js';

const PASSWORD = 'hunter2 @/?#%é';
const LOGIN = `etl:${encodeURIComponent(PASSWORD)}`;
const RULES = `
local all all trust
hostssl all tls_only 127.0.0.1/32 trust
hostnossl all plain_only 127.0.0.1/32 trust
hostssl all certified 127.0.0.1/32 cert
host all etl 127.0.0.1/32 scram-sha-256
host all postgres,crowded 127.0.0.1/32 trust
`;

let server: PostgresServer;
let keys: string;
const key = (name: string) => join(keys, name);

beforeAll(async () => {
  keys = mkdtempSync(join(tmpdir(), 'tidemark-keys-'));
  for (const [name, subject] of Object.entries({ server: 'localhost', other: 'localhost', client: 'certified' })) {
    const files = ['-keyout', key(`${name}.key`), '-out', key(`${name}.crt`)];
    const request = ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-subj', `/CN=${subject}`];
    execFileSync('openssl', [...request, ...files], { stdio: 'ignore' });
  }
  const files = ['server.key', 'server.crt', 'client.crt'].map((name) => [name, readFileSync(key(name), 'utf8')]);
  server = await startPostgres({
    settings: { ssl: 'on', ssl_ca_file: 'client.crt', fsync: 'off', unix_socket_directories: '.' },
    files: { ...Object.fromEntries(files), 'pg_hba.conf': RULES },
  });
  const client = new pg.Client(server.uri);
  await client.connect();
  await client.query(`create user etl password '${PASSWORD}'; create user crowded connection limit 0;
    create user tls_only; create user plain_only; create user certified`);
  await client.query(`create database latin encoding 'LATIN1' template template0`);
  await client.end();
});
afterAll(() => server.stop().finally(() => rmSync(keys, { recursive: true })));

const uriOf = (login: string, query = '', host = '127.0.0.1') =>
  `postgresql://${login}@${host}:${server.port}/postgres?${query}`;

async function sessionOf(uri: string | undefined) {
  await using postgres = new Postgres({ uri });
  const question = `select ssl, current_user as user, current_setting('application_name') as name from pg_stat_ssl where pid = pg_backend_pid()`;
  return (await postgres.use('ask', (client) => client.query(question))).rows[0];
}

describe('sslmode', () => {
  it.each([
    ['postgres', '', true],
    ['postgres', 'sslmode=disable', false],
    ['postgres', 'sslmode=allow', false],
    ['tls_only', 'sslmode=allow', true],
    ['plain_only', 'sslmode=prefer', false],
    ['postgres', 'sslmode=require', true],
    ['postgres', 'sslmode=no-verify', true],
    [LOGIN, 'sslmode=require&channel_binding=require', true],
  ])('lets %s in with "%s"', async (login, query, ssl) => {
    expect(await sessionOf(uriOf(login, query))).toMatchObject({ ssl });
  });

  it('checks the authority where one is named, and the host only under verify-full', async () => {
    const [trusted, other] = ['server.crt', 'other.crt'].map((name) => `sslrootcert=${key(name)}`);
    for (const uri of [
      uriOf('postgres', `sslmode=verify-ca&${trusted}`),
      uriOf('postgres', `sslmode=verify-full&${trusted}`, 'localhost'),
      uriOf('certified', `sslcert=${key('client.crt')}&sslkey=${key('client.key')}`),
    ])
      expect(await sessionOf(uri)).toMatchObject({ ssl: true });
    for (const [query, remedy] of [
      [`sslmode=verify-full&${trusted}`, 'Connect by the name in the certificate'],
      [`sslmode=verify-ca&${other}`, 'in sslrootcert'],
      [`sslmode=require&${other}`, 'in sslrootcert'],
      ['sslmode=verify-full', 'in sslrootcert'],
      ['sslrootcert=system', 'in sslrootcert'],
      ['ssl=true', 'in sslrootcert'],
      ['sslmode=verify-ca', 'Name its file in sslrootcert'],
      [`sslrootcert=${key('absent.crt')}`, 'Check the path'],
      ['channel_binding=require', 'offers no channel binding'],
    ]) {
      const error = await errorOf(sessionOf(uriOf('postgres', query)));
      expect([query, error.message, isTransient(error)]).toEqual([query, expect.stringContaining(remedy), false]);
    }
  });

  it('never falls back from require', async () => {
    await expect(sessionOf(`${inject('postgresUri')}?sslmode=require`)).rejects.toThrow('does not support SSL');
    await expect(sessionOf(uriOf('plain_only', 'sslmode=require'))).rejects.toThrow('pg_hba.conf');
    await expect(sessionOf(uriOf(LOGIN, 'sslmode=disable&channel_binding=require'))).rejects.toThrow('binding');
  });
});

describe('a login', () => {
  it('takes from the variables what the URI leaves out', async () => {
    const variables = { HOST: '127.0.0.1', PORT: server.port, USER: 'etl', PASSWORD, DATABASE: 'postgres' };
    for (const [name, value] of Object.entries({ ...variables, SSLMODE: 'disable', APPNAME: 'nightly' }))
      vi.stubEnv(`PG${name}`, String(value));
    expect(await sessionOf(undefined)).toEqual({ ssl: false, user: 'etl', name: 'nightly' });
    expect(await sessionOf('postgres://postgres@?sslmode=require')).toMatchObject({ ssl: true, user: 'postgres' });
  });

  it('goes through a socket, with no TLS', async () => {
    const uri = uriOf('postgres', 'sslmode=require', encodeURIComponent(server.folder));
    expect(await sessionOf(uri)).toEqual({ ssl: false, user: 'postgres', name: 'tidemark' });
  });

  it('that fails gives the remedy and no password, and says whether to wait', async () => {
    const silent = createServer((socket) => socket.resume()).listen(0, '127.0.0.1');
    onTestFinished(() => void silent.close());
    await once(silent, 'listening');
    const closedPort = await freePort();
    const lookUp = vi.spyOn(dns, 'lookup').mockImplementation(((host: string, _: unknown, done: any) => {
      setImmediate(done, Object.assign(new Error(`getaddrinfo ENOTFOUND ${host}`), { code: 'ENOTFOUND' }));
    }) as any);
    onTestFinished(() => lookUp.mockRestore());
    for (const [uri, remedy, passes] of [
      [uriOf('etl:hunter2'), /password authentication failed.*Check the user and the password/, false],
      [uriOf('etl'), /asks for a password/, false],
      [uriOf('stranger:hunter2'), /pg_hba.conf lets this machine in/, false],
      [uriOf(LOGIN, 'dbname=absent'), /"absent" does not exist.*CREATE DATABASE/, false],
      [uriOf('crowded:hunter2'), /too many connections/, true],
      [uriOf(LOGIN, `port=${closedPort}`), /at 127.0.0.1:\d+\/postgres: .*server is running/, true],
      [uriOf(LOGIN, '', 'misspelt.invalid'), /Check the name of the host/, true],
      [uriOf(LOGIN, `port=${(silent.address() as AddressInfo).port}&connect_timeout=1`), /connect_timeout/, true],
    ] as const) {
      const postgres = new Postgres({ uri });
      const error = await errorOf(postgres.check());
      expect(error).toBeInstanceOf(ConnectionError);
      expect([error.message, isTransient(error)]).toEqual([expect.stringMatching(remedy), passes]);
      const shown = [inspect([error, postgres], { depth: 20, showHidden: true }), JSON.stringify([error, postgres])];
      expect(shown.join()).not.toContain('hunter2');
    }
  });

  it('is refused on a database that is not in UTF8', async () => {
    const error = await errorOf(sessionOf(uriOf('postgres', 'dbname=latin')));
    expect([error.constructor, error.message]).toEqual([ConfigError, expect.stringContaining('encoding LATIN1')]);
  });

  it.each([
    [LOGIN, 'connected'],
    ['etl', 'CONNECTION'],
  ])('as %s lets a script exit that never closes', async (login, stdout) => {
    const result = await runProgram('test/processes/never-closes-postgres.ts', [uriOf(login)]);
    expect(result).toEqual({ code: 0, stdout, stderr: '' });
  });
});

it.each([
  [{ uri: 'jdbc:postgresql://etl:hunter2@db/x' }, 'must start with postgresql://'],
  [{ uri: 'host=db password=hunter2' }, 'must start with postgresql://'],
  [{ uri: 'postgresql://etl:hunter2/x@db/x' }, '/ as %2F'],
  [{ uri: 'postgresql://etl:12?hunter2=@db/x' }, '? as %3F'],
  [{ uri: 'postgresql://etl:hunter2%@db/x' }, '% as %25'],
  [{ uri: 'postgresql://db/x?password=a&hunter2=b' }, 'not known'],
  [{ uri: 'postgresql://etl:hunter2@db/x?sslmod=require' }, 'Did you mean "sslmode"?'],
  [{ uri: 'postgresql://db/x?sslmode=required' }, 'must be one of'],
  [{ uri: 'postgresql://db/x?sslmode=require&sslrootcert=system' }, 'needs sslmode=verify-full'],
  [{ uri: 'postgresql://db:70000/x' }, 'from 1 to 65535'],
  [{ uri: 'postgresql://a:5432,b:5432/x' }, 'several hosts'],
  [{ connectionString: 'postgresql://etl:hunter2@db/x' }, 'Call it uri'],
  [{ password: 'hunter2' }, 'Put it in uri'],
  [{ pool: new pg.Client({ password: 'hunter2' }) }, 'a single Client is not'],
  [{ pool: new pg.Pool(), uri: 'postgresql://db/x' }, 'Keep one'],
  ['postgresql://etl:hunter2@db/x', 'takes an object'],
])('refuses wrong settings at once (%#)', (options, remedy) => {
  expect(() => new Postgres(options as never)).toThrow(remedy);
  expect(() => new Postgres(options as never)).toThrow(/^(?!.*hunter2)/s);
});
