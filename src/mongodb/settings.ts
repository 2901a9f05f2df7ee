import { createRequire } from 'node:module';
import type { MongoClient } from 'mongodb';
import type * as Urls from 'mongodb-connection-string-url';
import { ConfigError } from '../support/errors.js';
import { defaultLogger, isLogger, logFor, type Log, type Logger } from '../support/logger.js';
import { badOption, is, isObject, Optional, parseOptions, rule } from '../support/options.js';
import { quote } from '../support/text.js';
import { pastingFaultOf, tidyUri } from './pasted-uri.js';
import { MIN_BYTES_PER_SECOND } from './throttle.js';

// Under Bun, the package's wrapper for `import` gives nothing.
const { ConnectionString } = createRequire(import.meta.url)('mongodb-connection-string-url') as typeof Urls;

/** A `MongoClient` of any copy of the driver from version 6 on, such as the one that Mongoose brings. */
export interface DriverClient {
  readonly options: object;
  db(name?: string): object;
  startSession(): object;
}

/** Makes the driver's client, for settings that a URI cannot hold. tidemark connects and closes it. */
export type ClientFactory = (uri: string) => DriverClient | Promise<DriverClient>;

type UriOption = string | number | boolean;

function isUriOption(value: unknown): boolean {
  return ['string', 'number', 'boolean'].includes(typeof value);
}

export class ConnectionOptions {
  /** A connection string, `mongodb://…` or `mongodb+srv://…`. */
  @Optional(is.text)
  uri?: string;

  /** A host, a list of them, or a host with options, as in `cluster.example/?w=majority`. */
  @Optional(is.texts('a host name or a list of them'))
  host?: string | readonly string[];

  /** For each host that has no port of its own. */
  @Optional(is.integer(1, 65535))
  port?: number;

  @Optional(is.text)
  user?: string;

  /** Needs no escaping. */
  @Optional(is.anyText)
  password?: string;

  @Optional(is.oneOf('mongodb', 'mongodb+srv'))
  driver?: 'mongodb' | 'mongodb+srv';

  /** URI options, such as `authSource`. A list repeats the option. */
  @Optional(
    rule('an object of URI options', (value) => isObject(value) && Object.values(value).flat().every(isUriOption)),
    { type: 'object' },
  )
  extra?: Readonly<Record<string, UriOption | readonly UriOption[]>>;

  /** A client of your own. It is never closed. */
  @Optional(is.objectWith("a MongoClient, such as Mongoose's connection.getClient()", 'db', 'startSession'))
  client?: DriverClient;

  /** The database to work in. It overrides the one in `uri`. */
  @Optional(is.text)
  database?: string;

  @Optional(is.function)
  clientFactory?: ClientFactory;

  /** How long the shared client stays open after its last use. */
  @Optional(is.integer(0))
  keepAliveMs: number = 5000;

  /** How many milliseconds slower than the nearest member another may be, and still be chosen. The driver's default is 15. */
  @Optional(is.integer(0))
  localThreshold?: number;

  /** Limits all that is read through this connection. Changes go before copies and `verify`. */
  @Optional(is.integer(MIN_BYTES_PER_SECOND))
  maxBytesPerSecond?: number;

  /** By default only warnings are logged, to stderr. */
  @Optional(isLogger)
  logger: Logger = defaultLogger;
}

type Common = 'clientFactory' | 'keepAliveMs' | 'localThreshold' | 'maxBytesPerSecond' | 'logger' | 'database';
type Form<Needed extends keyof ConnectionOptions, Allowed extends keyof ConnectionOptions = never> = Required<
  Pick<ConnectionOptions, Needed>
> &
  Partial<Pick<ConnectionOptions, Allowed | Common>>;

export type MongoDBOptions =
  | Form<'uri'>
  | Form<'host' | 'database', 'port' | 'user' | 'password' | 'driver' | 'extra'>
  | Form<'client' | 'database'>;

export interface Settings extends Pick<
  ConnectionOptions,
  'uri' | 'client' | 'clientFactory' | 'keepAliveMs' | 'maxBytesPerSecond'
> {
  readonly logger: Log;
  readonly database: string;
  /** The hosts, fit to be shown. */
  readonly address: string;
  /** Texts that no message may hold. */
  readonly secrets: readonly string[];
}

/** The driver waits 30 seconds, which feels like a hang when the address is wrong. */
const SERVER_SELECTION_TIMEOUT_MS = 10_000;
export const SECRET_OPTIONS = ['tlsCertificateKeyFilePassword', 'proxyPassword', 'authMechanismProperties'];

export function resolveSettings(given: MongoDBOptions): Settings {
  const options = parseOptions(ConnectionOptions, given, 'MongoDB', {
    secret: ['uri', 'host', 'password', 'extra', 'client'],
    refused: { username: 'Call it user.', url: 'Call it uri.', db: 'Call it database.' },
  });
  checkForm(options);
  const { client, clientFactory, keepAliveMs, maxBytesPerSecond } = options;
  const logger = logFor(options.logger);
  if (client) {
    const { srvHost, hosts, credentials } = (client as MongoClient).options;
    const address = srvHost ?? hosts.join(',');
    const secrets = [credentials?.password ?? ''].filter(Boolean);
    return {
      client,
      keepAliveMs,
      maxBytesPerSecond,
      logger,
      address,
      secrets,
      database: checkDatabase(options.database),
    };
  }
  const url = options.uri === undefined ? buildUri(options) : parseUri(options.uri, 'uri');
  if (!url.searchParams.has('serverSelectionTimeoutMS')) {
    url.searchParams.set('serverSelectionTimeoutMS', String(SERVER_SELECTION_TIMEOUT_MS));
  }
  if (options.localThreshold !== undefined) url.searchParams.set('localThresholdMS', String(options.localThreshold));
  const secretOptions = SECRET_OPTIONS.flatMap((name) => url.searchParams.getAll(name));
  return {
    uri: url.toString(),
    clientFactory,
    keepAliveMs,
    maxBytesPerSecond,
    logger,
    address: url.hosts.join(','),
    secrets: [url.password, decodeURIComponent(url.password), ...secretOptions].filter(Boolean),
    database: checkDatabase(options.database ?? decodeURIComponent(url.pathname.slice(1))),
  };
}

const refusal = (option: string, fault: string): ConfigError => badOption('MongoDB', option, fault);

function checkForm(options: ConnectionOptions): void {
  const forms = (['uri', 'host', 'client'] as const).filter((name) => options[name] !== undefined);
  if (forms.length !== 1) {
    const found = forms.length === 0 ? 'none' : forms.join(' and ');
    throw new ConfigError(({ isJob }) =>
      isJob
        ? `a connection needs one of uri and host, and has ${found}. For example, uri: mongodb://localhost/shop.`
        : `MongoDB needs one of uri, host and client, and got ${found}. For example: new MongoDB({ uri: 'mongodb://localhost/shop' }).`,
    );
  }
  const [form] = forms;
  const hostOptions = ['port', 'user', 'password', 'driver', 'extra'] as const;
  const misplaced = hostOptions.find((name) => options[name] !== undefined);
  if (misplaced && form !== 'host') {
    throw refusal(misplaced, `${misplaced} goes with host, not with ${form}. Put it into the ${form}, or use host.`);
  }
  if (options.password !== undefined && options.user === undefined)
    throw refusal('password', 'password needs a user. Add one.');
  if (options.client && options.clientFactory)
    throw refusal('clientFactory', 'client and clientFactory both give the client. Keep one of them.');
  if (options.client && options.localThreshold !== undefined)
    throw refusal(
      'localThreshold',
      'localThreshold cannot change a client of yours. Give that client localThresholdMS.',
    );
}

function checkDatabase(name: string | undefined): string {
  if (!name)
    throw refusal(
      'database',
      'no database is named. Pass database, or end the uri with it, as in mongodb://localhost/shop.',
    );
  if (/^<(db_?name|database([_-]?name)?)>$/i.test(name))
    throw refusal('database', `${quote(name)} is a placeholder. Put the name of the database in its place.`);
  if (/[/\\. "$\0]/.test(name))
    throw refusal('database', `${quote(name)} cannot name a database. Leave out dots, spaces and / \\ " $.`);
  return name;
}

/** The parser's own errors quote the URI, password and all, so none is kept as a cause. */
export function parseUri(pasted: string, option: string): Urls.ConnectionString {
  const uri = tidyUri(pasted);
  const pastingFault = pastingFaultOf(uri);
  if (pastingFault) throw refusal(option, `the ${option} ${pastingFault}`);
  try {
    const url = new ConnectionString(uri);
    // An unescaped password can spill into the host, the path or the fragment, from where a message would show it.
    if (!decodeURIComponent(url.pathname).includes('@') && !url.hash && url.hosts.every(hasValidPort)) return url;
  } catch {
    // Reported below, without the text.
  }
  const form = option === 'uri' ? 'mongodb://user:password@host:27017/database' : 'db.example:27017';
  const cause = /^mongodb(\+srv)?:\/\//.test(uri) ? '' : ': its scheme must be mongodb or mongodb+srv';
  // The example comes last, since redaction blanks all between its colon and the last "@".
  const fault = `the ${option} is not valid${cause}. Percent-encode a password in a uri, and any @ or # in an option, or pass host, user and password. It looks like ${form}.`;
  throw refusal(option, fault);
}

function hasValidPort(host: string): boolean {
  return /^(\[[^\]]+\]|[^:]+)(:\d{1,5})?$/.test(host);
}

function buildUri(options: ConnectionOptions): Urls.ConnectionString {
  const { host, port, user, password, driver = 'mongodb', extra = {}, database } = options;
  const text = [host].flat().join(',');
  if (text.includes('://') || text.split('?')[0].includes('@')) {
    throw refusal('host', 'host holds a whole connection string. Pass it as uri, or pass only the host names.');
  }
  if (driver === 'mongodb+srv' && port !== undefined)
    throw refusal('port', 'mongodb+srv finds the ports by itself. Remove port.');
  const [, names, query] = /^([^/?]*)\/?(.*)$/s.exec(text)!;
  if (query && !query.startsWith('?'))
    throw refusal('host', 'host has a path. Pass the database as database, and options after "/?".');
  const hosts = names
    .split(',')
    .map((name) => (port === undefined || /:\d+$/.test(name.trim()) ? name.trim() : `${name.trim()}:${port}`));
  const login = [user, password].filter((part) => part !== undefined).map(encodeURIComponent);
  const credentials = user === undefined ? '' : `${login.join(':')}@`;
  const path = encodeURIComponent(checkDatabase(database));
  const url = parseUri(`${driver}://${credentials}${hosts.join(',')}/${path}${query}`, 'host');
  for (const [name, values] of Object.entries(extra)) {
    url.searchParams.delete(name);
    for (const value of [values].flat()) url.searchParams.append(name, String(value));
  }
  return url;
}
