import { ConfigError, ConnectionError, TidemarkError } from '../support/errors.js';
import { classified } from '../support/transient.js';
import { redactError } from '../support/redact.js';
import { messageOf, printable } from '../support/text.js';
import { StalledWrite } from './replication-watch.js';
import type { Settings } from './settings.js';

export const ServerCode = {
  Unauthorized: 13,
  AuthenticationFailed: 18,
  NamespaceNotFound: 26,
  MaxTimeMSExpired: 50,
  ImmutableField: 66,
  DocumentValidationFailure: 121,
  SnapshotTooOld: 239,
  APIStrictError: 323,
  DuplicateKey: 11000,
} as const;

/** Codes of an election, a shutdown, a network fault between members, or a cursor that was lost or killed. */
const TRANSIENT_CODES = new Set([
  6, 7, 43, 89, 91, 133, 134, 175, 189, 237, 262, 9001, 10107, 11600, 11601, 11602, 13435, 13436,
]);

/** By name, since a borrowed client may come from another copy of the driver. A bundler renames the classes themselves. */
function isA(error: unknown, className: string): boolean {
  for (let prototype = error; prototype instanceof Error; prototype = Object.getPrototypeOf(prototype)) {
    if (prototype.name === className) return true;
  }
  return false;
}

export function isDriverError(error: unknown): boolean {
  return isA(error, 'MongoError');
}

export function serverCodeOf(error: unknown): number | undefined {
  const cause = error instanceof TidemarkError ? error.cause : error;
  return isA(cause, 'MongoServerError') ? (cause as { code?: number }).code : undefined;
}

/** Whether the user's roles, or the strict Stable API, rule out the command. */
export function isForbidden(error: unknown): boolean {
  const code = serverCodeOf(error);
  return code === ServerCode.Unauthorized || code === ServerCode.APIStrictError;
}

/** Whether the primary has applied a write that too few members are known to have. */
export function isUnmetWriteConcern(error: unknown): boolean {
  const cause = error instanceof TidemarkError ? error.cause : error;
  return cause instanceof StalledWrite || isA(cause, 'MongoWriteConcernError');
}

function hasLabel(answer: unknown, label: string): boolean {
  return (answer as { errorLabels?: string[] } | undefined)?.errorLabels?.includes(label) === true;
}

/** The server labels an error or a reply so, whatever its code, when the write may be sent again. */
export function invitesRetry(answer: unknown): boolean {
  return hasLabel(answer, 'RetryableWriteError');
}

export function isTransientCode(code: number | undefined): boolean {
  return code !== undefined && TRANSIENT_CODES.has(code);
}

/** Whether the same request may well succeed in a moment. */
export function isTransient(error: unknown): boolean {
  const cause = error instanceof TidemarkError ? error.cause : error;
  const isLabelled = invitesRetry(cause) || hasLabel(cause, 'ResumableChangeStreamError');
  return isA(cause, 'MongoNetworkError') || isTransientCode(serverCodeOf(cause)) || isLabelled;
}

export function findsNoServer(error: unknown): boolean {
  return isA(error instanceof TidemarkError ? error.cause : error, 'MongoServerSelectionError');
}

/** A short secret is blanked only where a URI would hold it. */
export function withoutSecrets(text: string, secrets: readonly string[]): string {
  return secrets.reduce(
    (rest, secret) => (secret.length < 6 ? rest.replaceAll(`:${secret}@`, ':***@') : rest.replaceAll(secret, '***')),
    text,
  );
}

/** Gives a failure of the driver its cause and remedy. `action` finishes "Cannot …". */
export function explainFailure(
  cause: unknown,
  action: string,
  { address, database, secrets }: Settings,
): TidemarkError {
  if (cause instanceof TidemarkError) return cause;
  redactError(cause, (text) => withoutSecrets(text, secrets));
  const code = serverCodeOf(cause);
  const fault = `Cannot ${printable(action)} (${printable(`${address}/${database}`)}): ${messageOf(cause)}.`;
  const connection = (remedy: string): ConnectionError => new ConnectionError(`${fault} ${remedy}`, { cause });
  const refusal = (remedy: string): ConnectionError => classified(connection(remedy), 'permanent');

  if (code === ServerCode.AuthenticationFailed || isA(cause, 'MongoMissingCredentialsError')) {
    return refusal(
      'Check the user and the password. If the user is defined in another database, name it in authSource, as in authSource=admin.',
    );
  }
  if (code === ServerCode.Unauthorized) return refusal('Connect as a user whose roles allow it.');
  if (code === ServerCode.SnapshotTooOld)
    return connection(
      "A snapshot lasts five minutes: read in smaller windows, or raise the server's minSnapshotHistoryWindowInSeconds.",
    );
  if (code === ServerCode.MaxTimeMSExpired) return refusal('Raise maxTimeMS, or add an index that serves the query.');
  if (code !== undefined && /hint provided does not correspond/.test((cause as Error).message)) {
    return new ConfigError(
      `Cannot ${printable(action)}: the hint matches no index. Create that index, or remove the hint.`,
      { cause },
    );
  }
  if (isUnmetWriteConcern(cause))
    return connection('The write concern was not met. Check the members of the replica set.');
  if (code === ServerCode.APIStrictError)
    return new ConfigError(`${fault} Connect without serverApi.strict.`, { cause });
  if (isTransient(cause)) return connection('The connection or the cursor was lost. Run the job again.');
  if (isA(cause, 'MongoServerError'))
    return new ConfigError(
      `${fault} The server refused the request: check the names, the query and the pipeline against the data.`,
      {
        cause,
      },
    );
  if (isA(cause, 'MongoParseError') || isA(cause, 'MongoInvalidArgumentError') || isA(cause, 'BSONError')) {
    return new ConfigError(`${fault} Correct that setting.`, { cause });
  }
  return connection(
    'Check that the server runs and can be reached at that address, that a member fits the read preference, and that the connection is not closed while in use.',
  );
}

/** Lists collections in full, or by name alone for a user who may see no more. */
export function listAsAllowed<Listing>(
  list: (options: { nameOnly: boolean; authorizedCollections?: true }) => Promise<Listing>,
): Promise<Listing> {
  return list({ nameOnly: false }).catch((error) =>
    serverCodeOf(error) === ServerCode.Unauthorized
      ? list({ nameOnly: true, authorizedCollections: true })
      : Promise.reject(error),
  );
}
