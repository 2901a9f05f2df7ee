import { userInfo } from 'node:os';
import { sslModeOf } from './tls.js';
import { badSetting, choice, nameOf, parametersOf, type Parameter, type Parameters } from './uri.js';

/** Where and how to connect. It holds the password, so it stays in private fields. */
export interface Settings {
  readonly host: string;
  readonly port: number;
  readonly user: string;
  readonly database: string;
  /** 0 waits for good. */
  readonly connectTimeoutMs: number;
  /** Undefined sends no probes. */
  readonly keepAliveMs: number | undefined;
  readonly channelBinding: 'disable' | 'prefer' | 'require';
  readonly parameters: Parameters;
}

const CONNECT_TIMEOUT_SECONDS = 15;
const KEEP_ALIVE_SECONDS = 30;
const MAX_SECONDS = 32_767;

function wholeNumber(parameters: Parameters, name: Parameter, least: number, most: number): number | undefined {
  const text = parameters[name];
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  const hint = name === 'port' ? ' In a password, write / as %2F and ? as %3F.' : '';
  throw badSetting(`${nameOf(name)} must be a whole number from ${least} to ${most}.${hint}`);
}

function systemUser(): string {
  try {
    return userInfo().username;
  } catch (cause) {
    throw badSetting('no user is named, and this process has none. Name one in uri or PGUSER.', { cause });
  }
}

export function resolveSettings(uri: string | undefined): Settings {
  const parameters = parametersOf(uri);
  const { host = 'localhost', user = systemUser(), dbname: database = user } = parameters;
  if (host.includes(',') || /^\d+,/.test(parameters.port ?? ''))
    throw badSetting('uri or PGHOST lists several hosts. Name one, which leads to the primary.');
  sslModeOf(parameters);
  choice(parameters, 'gssencmode', 'disable', 'prefer');
  // With one host there is nothing to choose, and a standby refuses the first write.
  choice(parameters, 'target_session_attrs', 'any', 'read-write', 'primary');
  const idleSeconds = wholeNumber(parameters, 'keepalives_idle', 0, MAX_SECONDS) || KEEP_ALIVE_SECONDS;
  return {
    host,
    port: wholeNumber(parameters, 'port', 1, 65_535) ?? 5432,
    user,
    database,
    connectTimeoutMs: 1000 * (wholeNumber(parameters, 'connect_timeout', 0, MAX_SECONDS) ?? CONNECT_TIMEOUT_SECONDS),
    keepAliveMs: choice(parameters, 'keepalives', '0', '1') === '0' ? undefined : 1000 * idleSeconds,
    channelBinding: choice(parameters, 'channel_binding', 'disable', 'prefer', 'require') ?? 'disable',
    parameters,
  };
}

export function placeOf({ host, port, database }: Pick<Settings, 'host' | 'port' | 'database'>): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}/${database}`;
}
