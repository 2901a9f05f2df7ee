import { ConfigError, type ErrorDetails } from '../support/errors.js';
import { ownedBy } from '../support/options.js';
import { quote, suggest } from '../support/text.js';

/** libpq's parameters and a few of `pg`, each with the variable that stands in for it. */
const VARIABLES = {
  host: 'PGHOST',
  port: 'PGPORT',
  dbname: 'PGDATABASE',
  user: 'PGUSER',
  password: 'PGPASSWORD',
  sslmode: 'PGSSLMODE',
  sslrootcert: 'PGSSLROOTCERT',
  sslcert: 'PGSSLCERT',
  sslkey: 'PGSSLKEY',
  sslcrl: 'PGSSLCRL',
  sslpassword: undefined,
  ssl: undefined,
  uselibpqcompat: undefined,
  channel_binding: 'PGCHANNELBINDING',
  gssencmode: 'PGGSSENCMODE',
  target_session_attrs: 'PGTARGETSESSIONATTRS',
  connect_timeout: 'PGCONNECT_TIMEOUT',
  keepalives: undefined,
  keepalives_idle: undefined,
  application_name: 'PGAPPNAME',
  options: 'PGOPTIONS',
} as const;

export type Parameter = keyof typeof VARIABLES;
export type Parameters = Partial<Record<Parameter, string>>;

/** SQLAlchemy names its driver after a plus. */
const SCHEME = /^\s*postgres(?:ql)?(?:\+\w+)?:\/\//i;
/** What gets pasted along with a URI, and how to say so. */
const WRAPPINGS: readonly [RegExp, string][] = [
  [/^\s*\\?["'`“‘<]\s*(?=(jdbc:)?postgres)/i, 'Remove the quotes around it'],
  [/^\s*jdbc:(?=postgres)/i, 'Remove jdbc: before it'],
  [/^\s*psql\s+["']?(?=postgres)/i, 'Remove psql before it, and any quotes'],
  [/^\s*(export\s+)?\w+=["']?(?=postgres[\w+]*:\/\/)/i, "Remove the variable's name before it, and any quotes"],
];
/** These tune the pool or the statements of Prisma, JDBC or Vercel, and mean nothing to the server. */
const IGNORED = [
  'pgbouncer',
  'connection_limit',
  'pool_timeout',
  'socket_timeout',
  'statement_cache_size',
  'prepareThreshold',
  'supa',
];
/** Prisma's and JDBC's. */
const SCHEMA_KEYS = ['schema', 'currentSchema'];
const PARTS = /^(?:([^:/?]*)(?::([^/?]*))?@)?(?:\[([^\]/?]*)\]|([^:/?]*))(?::([^/?]*))?(?:\/([^?]*))?(?:\?(.*))?$/s;
const ESCAPING = 'In a user name or a password, write @ as %40, / as %2F, ? as %3F and % as %25.';

/** Whether it is meant for PostgreSQL, even if it is misspelt. */
export function isPostgresUri(uri: string | undefined): boolean {
  return uri !== undefined && (/^\s*postgres/i.test(uri) || WRAPPINGS.some(([start]) => start.test(uri)));
}

/** The URI with these parameters added, which win over its own. */
export function withParameters(uri: string, parameters: Parameters): string {
  const pairs = Object.entries(parameters).map(
    ([name, value]) => `${name}=${encodeURIComponent(value.toWellFormed())}`,
  );
  return pairs.length === 0 ? uri : `${uri.trimEnd()}${uri.includes('?') ? '&' : '?'}${pairs.join('&')}`;
}

/** The name under which the user may have set it. */
export function nameOf(parameter: Parameter): string {
  return VARIABLES[parameter] ? `${parameter} (or ${VARIABLES[parameter]})` : parameter;
}

export function badSetting(fault: string, details?: ErrorDetails): ConfigError {
  return new ConfigError(ownedBy('Postgres', fault), details);
}

/** It shows nothing of the URI, since any part of a malformed one may be the password. */
function malformed(fault: string): ConfigError {
  return badSetting(`uri ${fault}. ${ESCAPING}`);
}

function decoded(text: string): string {
  try {
    if (!/%00|\0/.test(text)) return decodeURIComponent(text);
  } catch {
    // Refused below.
  }
  throw malformed('has a % that stands for no character');
}

function parseUri(uri: string): Parameters {
  if (!SCHEME.test(uri)) {
    const remedy = WRAPPINGS.find(([start]) => start.test(uri))?.[1];
    throw badSetting(
      `uri must start with postgresql://${remedy ? `. ${remedy}` : ', as in postgresql://localhost/warehouse'}.`,
    );
  }
  const rest = uri.replace(SCHEME, '').trimEnd();
  const [, user, password, address, name, port, path, query = ''] = PARTS.exec(rest)!;
  const dbname = path?.replace(/\/+$/, '');
  const host = address ?? name;
  if (dbname?.includes('@')) throw malformed('has an @ after its host');
  const parameters: Parameters = {};
  for (const [key, value] of Object.entries({ user, password, host, port, dbname }))
    if (value) parameters[key as Parameter] = decoded(value);
  // What follows an unescaped ? or & in a password looks like a parameter.
  let mayBeSecret = query.includes('@');
  for (const pair of query.split('&').filter(Boolean)) {
    const [, key, value] = /^([^=]*)=(.*)$/s.exec(pair) ?? [];
    mayBeSecret ||= key?.endsWith('password') ?? false;
    if (IGNORED.includes(key) || (SCHEMA_KEYS.includes(key) && value === 'public')) continue;
    if (SCHEMA_KEYS.includes(key)) {
      throw badSetting(
        `uri has the parameter ${key}, which PostgreSQL does not know. Remove it, and name each table as schema.table, that of the marks too.`,
      );
    }
    if (key !== undefined && Object.hasOwn(VARIABLES, key)) parameters[key as Parameter] = decoded(value);
    else if (key === undefined || mayBeSecret) throw malformed('has a parameter that is not known');
    else
      throw badSetting(
        `uri has the parameter ${quote(key)}, which tidemark does not know. ${suggest(key, Object.keys(VARIABLES))}`,
      );
  }
  return parameters;
}

/** What the URI says, and else the `PG*` variables. An empty value counts as none. */
export function parametersOf(uri: string | undefined): Parameters {
  const given = uri === undefined ? {} : parseUri(uri);
  // `pg` checks the certificate under this one.
  if (given.ssl) given.sslmode ||= /^(false|0)$/.test(given.ssl) ? 'disable' : 'verify-full';
  const unread = given.host ? undefined : ['PGSERVICE', 'PGHOSTADDR'].find((name) => process.env[name]);
  if (unread) throw badSetting(`tidemark does not read ${unread}. Name the host in uri.`);
  return Object.fromEntries(
    Object.entries(VARIABLES).map(([name, variable]) => [
      name,
      given[name as Parameter] || (variable && process.env[variable]) || undefined,
    ]),
  );
}

/** The parameter's value, which must be one of the choices. */
export function choice<const Choice extends string>(
  parameters: Parameters,
  name: Parameter,
  ...choices: Choice[]
): Choice | undefined {
  const value = parameters[name] as Choice | undefined;
  if (value === undefined || choices.includes(value)) return value;
  throw badSetting(`${nameOf(name)} must be one of ${choices.join(', ')}.`);
}
