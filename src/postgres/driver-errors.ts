import { ConnectionError, TidemarkError } from '../support/errors.js';
import { classified } from '../support/transient.js';
import { messageOf, printable } from '../support/text.js';

type Advice = readonly [verdict: 'transient' | 'permanent', remedy: string];

const LOGIN: Advice = ['permanent', 'Check the user and the password, in the URI or in PGUSER and PGPASSWORD.'];
const NO_DATABASE: Advice = ['permanent', 'Check the name of the database, or make it with CREATE DATABASE.'];
const CROWDED: Advice = ['transient', 'Try again when the server has fewer clients, or raise its limit.'];
const BROKEN: Advice = ['transient', 'Check that the server is up, and run again.'];
const CLASH: Advice = ['transient', 'Another transaction was in the way. Run again.'];
const NO_ANSWER: Advice = ['transient', 'Check the host, the port and any firewall, or raise connect_timeout.'];

/** By SQLSTATE, or by its class. */
const BY_STATE: Readonly<Record<string, Advice>> = {
  '08': BROKEN,
  '25P03': ['transient', 'Raise idle_in_transaction_session_timeout for this role: a write waits for its source.'],
  '25P04': ['permanent', 'Raise transaction_timeout for this role, or write smaller windows.'],
  '28000': ['permanent', "Check the user and sslmode, and that the server's pg_hba.conf lets this machine in."],
  '28': LOGIN,
  '3D000': NO_DATABASE,
  '3F000': ['permanent', 'Make the schema with CREATE SCHEMA, or name the table as schema.table.'],
  '40': CLASH,
  '42501': ['permanent', 'GRANT the role this privilege. docs/postgres.md lists those that tidemark needs.'],
  '53300': CROWDED,
  '53': ['transient', 'Give the server more disk or memory, and run again.'],
  '55P03': CLASH,
  '57014': ['permanent', 'If statement_timeout ended it, raise that for this role.'],
  '57P04': NO_DATABASE,
  '57': BROKEN,
};

/** PgBouncer gives this one code to all its errors. */
const POOLER = '08P01';
const BY_POOLER_MESSAGE: readonly [RegExp, Advice][] = [
  [/authentication failed|no such user|not allowed$|login rejected/i, LOGIN],
  [/no such database|database ".*" does not exist/i, NO_DATABASE],
  [/SSL required/, ['permanent', 'Set sslmode=require.']],
  [/unsupported startup parameter/i, ['permanent', 'Remove options from the URI and PGOPTIONS. Use ALTER ROLE … SET.']],
  [/no more connections|query_wait_timeout/i, CROWDED],
];

/** The driver's own errors have no codes. */
const BY_MESSAGE: readonly [RegExp, Advice][] = [
  [/^SASL|password must be|empty password/i, LOGIN],
  [/^The server does not support SSL/, ['permanent', 'Turn on ssl in the server, or set sslmode=prefer.']],
  [/after calling end on the pool/, ['permanent', 'End the pool only when tidemark has finished with it.']],
  [/^timeout exceeded when trying to connect/, ['transient', 'Give the pool more clients, or more time.']],
  [/connection timeout|^timeout expired/, NO_ANSWER],
  [/^Query read timeout/, ['permanent', "Raise the pool's query_timeout."]],
  [/^Connection terminated|not queryable|error establishing an SSL|socket disconnected|^Premature close/, BROKEN],
];

const BY_SYSTEM_CODE: Readonly<Record<string, Advice>> = {
  ECONNREFUSED: ['transient', 'Check that the server is running, and listens on this host and port.'],
  ENOENT: ['transient', 'Check that the server is running, and has its socket in this folder.'],
  ENOTFOUND: ['transient', 'Check the name of the host.'],
  EAI_AGAIN: ['transient', 'Check the name of the host.'],
  ETIMEDOUT: NO_ANSWER,
};

function codeOf(error: unknown): string {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : '';
}

/** The code of an error that the server sent. */
export function sqlStateOf(error: unknown): string | undefined {
  return error instanceof Error && 'severity' in error ? codeOf(error) : undefined;
}

export function offersNoTls(error: unknown): boolean {
  return messageOf(error).startsWith('The server does not support SSL');
}

export function isTlsFailure(error: unknown): boolean {
  return /CERT|CRL|SIGNATURE|^ERR_(O?SSL|TLS)_|^INVALID_(CA|PURPOSE)$/.test(codeOf(error));
}

function matching(table: readonly [RegExp, Advice][], error: unknown): Advice | undefined {
  return table.find(([pattern]) => pattern.test(messageOf(error)))?.[1];
}

function adviceFor(error: unknown, hasWritten: boolean): Advice | undefined {
  const [state, code] = [sqlStateOf(error), codeOf(error)];
  if (state === '25006') {
    // A server that took our writes before is amid a failover.
    const remedy = 'This is a standby, or default_transaction_read_only is on. Connect to the primary.';
    return [hasWritten ? 'transient' : 'permanent', remedy];
  }
  if (state === POOLER) return matching(BY_POOLER_MESSAGE, error) ?? BROKEN;
  if (state !== undefined) return BY_STATE[state] ?? BY_STATE[state.slice(0, 2)];
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID')
    return ['permanent', 'Connect by the name in the certificate, or set sslmode=verify-ca.'];
  if (isTlsFailure(error))
    return [
      'permanent',
      "Name the certificate of the server's authority in sslrootcert, and check sslcert and sslkey.",
    ];
  return BY_SYSTEM_CODE[code] ?? (/^E[A-Z]+$/.test(code) ? BROKEN : matching(BY_MESSAGE, error));
}

function factOf(error: unknown): string {
  // A host with several addresses fails with an error for each, and no message of its own.
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join(', ');
  return /password must be|empty password/i.test(messageOf(error))
    ? 'the server asks for a password'
    : messageOf(error);
}

/** Our error for one of the driver's, which `isOutage` can judge. `action` finishes "Could not …". */
export function explainFailure(cause: unknown, action: string, place: string, hasWritten: boolean): TidemarkError {
  if (cause instanceof TidemarkError) return cause;
  const [verdict, remedy] = adviceFor(cause, hasWritten) ?? ['permanent', "The server's log may say more."];
  const message = `Could not ${action} at ${printable(place)}: ${factOf(cause)}. ${remedy}`;
  return classified(new ConnectionError(message, { cause }), verdict);
}
