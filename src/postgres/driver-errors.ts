import { ConnectionError, TidemarkError } from '../support/errors.js';
import { classified } from '../support/transient.js';
import { messageOf, printable } from '../support/text.js';
import { andRunAgain, worded, type Wording } from '../support/wording.js';
import { removeValues } from './error-values.js';

/** A kind of failure. It has a `state` if the server sent it, and otherwise comes from the system or from `pg`. */
interface Fault {
  readonly state?: RegExp;
  readonly code?: RegExp;
  readonly message?: RegExp;
  /** Only an error that names no routine of PostgreSQL's source, and so comes from a pooler. */
  readonly isOfPooler?: true;
  /** Whether waiting may help. `onceWritable` is for a server that was open to writes before, and so is amid a failover. */
  readonly isTransient?: true | 'onceWritable';
  readonly remedy: Wording;
  readonly reason?: string;
}

const LOGIN: Fault = {
  remedy: 'Check the user and the password, in the URI or in PGUSER and PGPASSWORD.',
  reason: 'loginRefused',
};
const NO_DATABASE: Fault = { remedy: 'Check the name of the database, or make it with CREATE DATABASE.' };
const BUSY: Fault = { isTransient: true, remedy: 'Try again when the server has fewer clients, or raise its limit.' };
const BROKEN: Fault = {
  isTransient: true,
  remedy: (audience) => `Check that the server is up${andRunAgain(audience)}.`,
};
const NO_ANSWER: Fault = {
  isTransient: true,
  remedy: 'Check the host, the port and any firewall, or raise connect_timeout.',
};
/** PgBouncer gives this one code to all its errors. */
const POOLER = /^08P01/;
/** PostgreSQL's own internal errors have this code, and so have most errors of Supabase's and Neon's poolers. */
const INTERNAL = /^XX000/;
const IN_THE_WAY: Fault = {
  isTransient: true,
  remedy: ({ isRetried }) => `Another transaction was in the way.${isRetried ? '' : ' Run again.'}`,
};
const TLS_CODE = /CERT|CRL|SIGNATURE|^ERR_(O?SSL|TLS)_|^INVALID_(CA|PURPOSE)$/;
const NO_TLS = /^The server does not support SSL/;

/** The first that matches counts. Any other failure is permanent. */
const FAULTS: readonly Fault[] = [
  { state: POOLER, message: /authentication failed|no such user|not allowed$|login rejected/i, ...LOGIN },
  { state: POOLER, message: /no such database|database ".*" does not exist/i, ...NO_DATABASE },
  { state: POOLER, message: /SSL required/, remedy: 'Set sslmode=require.' },
  {
    state: POOLER,
    message: /unsupported startup parameter/i,
    remedy: 'Remove options from the URI and PGOPTIONS. Use ALTER ROLE … SET.',
  },
  { state: POOLER, message: /no more connections|query_wait_timeout/i, ...BUSY },
  { state: INTERNAL, message: /password authentication failed|wrong password/i, ...LOGIN },
  {
    state: INTERNAL,
    message: /tenant or user not found|tenant\/user .* not found|endpoint .*(not be found|not found|disabled)/i,
    isTransient: 'onceWritable',
    remedy: "Check the host and the user in the provider's console, and that the project is not paused.",
  },
  { state: INTERNAL, message: /exceeded .*quota/i, remedy: "Raise the quota in the provider's console." },
  {
    state: INTERNAL,
    message: /address .*not (allowed|in .*allow)/i,
    remedy: "Allow this machine's address in the provider's console.",
  },
  { state: INTERNAL, message: /SSL connection is required|connection is insecure/i, remedy: 'Set sslmode=require.' },
  { state: INTERNAL, message: /max ?client|too many .*connection|unable to check out/i, ...BUSY },
  { state: INTERNAL, isOfPooler: true, ...BROKEN },
  { state: INTERNAL, message: /^tuple concurrently|^could not open relation with OID/, ...IN_THE_WAY },
  {
    state: /^25006/,
    isTransient: 'onceWritable',
    remedy: 'This is a standby, or default_transaction_read_only is on. Connect to the primary.',
  },
  {
    state: /^25P03/,
    isTransient: true,
    remedy:
      'This process was paused or cut off. If it was only busy, raise idle_in_transaction_session_timeout for this role.',
  },
  { state: /^25P04/, remedy: 'Raise transaction_timeout for this role, or write smaller windows.' },
  {
    state: /^28000/,
    ...LOGIN,
    remedy: "Check the user and sslmode, and that the server's pg_hba.conf lets this machine in.",
  },
  { state: /^28/, ...LOGIN },
  { state: /^(3D000|57P04)/, ...NO_DATABASE },
  { state: /^3F000/, remedy: 'Make the schema with CREATE SCHEMA, or name the table as schema.table.' },
  { state: /^(40|55P03)/, ...IN_THE_WAY },
  {
    state: /^42501/,
    remedy: 'GRANT the role this privilege. docs/postgres.md lists those that tidemark needs.',
    reason: 'privilegeMissing',
  },
  { state: /^53300/, ...BUSY },
  {
    state: /^53/,
    isTransient: true,
    remedy: (audience) => `Give the server more disk or memory${andRunAgain(audience)}.`,
  },
  {
    state: /^55000/,
    message: /replica identity/i,
    remedy: 'Give the table a primary key, or run ALTER TABLE … REPLICA IDENTITY FULL.',
    reason: 'replicaIdentityMissing',
  },
  { state: /^57014/, remedy: 'If statement_timeout ended it, raise that for this role.' },
  { state: /^(08|57|58030)/, ...BROKEN },

  {
    code: /^ERR_TLS_CERT_ALTNAME_INVALID$/,
    remedy: 'Connect by the name in the certificate, or set sslmode=verify-ca.',
  },
  {
    code: TLS_CODE,
    remedy: "Name the certificate of the server's authority in sslrootcert, and check sslcert and sslkey.",
  },
  {
    code: /^ECONNREFUSED$/,
    isTransient: true,
    remedy: 'Check that the server is running, and listens on this host and port.',
  },
  {
    code: /^ENOENT$/,
    isTransient: true,
    remedy: 'Check that the server is running, and has its socket in this folder.',
  },
  { code: /^(ENOTFOUND|EAI_AGAIN)$/, isTransient: true, remedy: 'Check the name of the host.' },
  { code: /^ETIMEDOUT$/, ...NO_ANSWER },
  { code: /^E[A-Z]+$/, ...BROKEN },

  // The errors of `pg` itself have no codes.
  { message: /^SASL|password must be|empty password/i, ...LOGIN },
  { message: NO_TLS, remedy: 'Turn on ssl in the server, or set sslmode=prefer.' },
  { message: /after calling end on the pool/, remedy: 'End the pool only when tidemark has finished with it.' },
  {
    message: /^timeout exceeded when trying to connect/,
    isTransient: true,
    remedy: 'Give the pool more clients, or more time.',
  },
  { message: /connection timeout|^timeout expired/, ...NO_ANSWER },
  { message: /^the connection has been silent/, ...BROKEN, reason: 'connectionSilent' },
  { message: /^a lock was not granted/, ...IN_THE_WAY },
  { message: /^Query read timeout/, remedy: "Raise the pool's query_timeout." },
  {
    message: /^Connection terminated|not queryable|error establishing an SSL|socket disconnected|^Premature close/,
    ...BROKEN,
  },
];

function codeOf(error: unknown): string {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : '';
}

/** The code of an error that the server sent. */
export function sqlStateOf(error: unknown): string | undefined {
  return error instanceof Error && 'severity' in error ? codeOf(error) : undefined;
}

export function offersNoTls(error: unknown): boolean {
  return NO_TLS.test(messageOf(error));
}

export function isTlsFailure(error: unknown): boolean {
  return TLS_CODE.test(codeOf(error));
}

function faultOf(error: unknown): Fault {
  const sent = sqlStateOf(error);
  const matches = ({ state, code, message, isOfPooler }: Fault): boolean =>
    !(isOfPooler && (error as { routine?: string } | undefined)?.routine) &&
    (sent === undefined ? !state : state?.test(sent) === true) &&
    (code?.test(codeOf(error)) ?? true) &&
    (message?.test(messageOf(error)) ?? true);
  return FAULTS.find(matches) ?? { remedy: "The server's log may say more." };
}

function factOf(error: unknown): string {
  // A host with several addresses fails with an error for each, and no message of its own.
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join(', ');
  return /password must be|empty password/i.test(messageOf(error))
    ? 'the server asks for a password'
    : messageOf(error);
}

/** Our error for one of the driver's, which `isTransient` can judge. `action` finishes "Could not …". */
export function explainFailure(cause: unknown, action: string, place: string, wasWritable: boolean): TidemarkError {
  if (cause instanceof TidemarkError) return cause;
  removeValues(cause);
  const { isTransient, remedy, reason } = faultOf(cause);
  const fact = `Could not ${action} at ${printable(place)}: ${factOf(cause)}`;
  const details = { cause, reason, facts: { server: place, sqlState: sqlStateOf(cause) } };
  const error = new ConnectionError((audience) => `${fact}. ${worded(remedy, audience)}`, details);
  return classified(error, isTransient === true || (isTransient && wasWritable) ? 'transient' : 'permanent');
}
