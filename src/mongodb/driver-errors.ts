import { ConfigError, ConnectionError, TidemarkError } from '../support/errors.js';
import { classified } from '../support/transient.js';
import { redactError } from '../support/redact.js';
import { messageOf, printable } from '../support/text.js';
import { andRunAgain, worded, type Wording } from '../support/wording.js';
import { StalledWrite } from './replication-watch.js';
import type { Settings } from './settings.js';

export const ServerCode = {
  Unauthorized: 13,
  AuthenticationFailed: 18,
  NamespaceNotFound: 26,
  NamespaceExists: 48,
  MaxTimeMSExpired: 50,
  ImmutableField: 66,
  DocumentValidationFailure: 121,
  CappedPositionLost: 136,
  SnapshotTooOld: 239,
  APIStrictError: 323,
  DuplicateKey: 11000,
} as const;

/** The faults after which the same request may succeed in a moment. */
const TRANSIENT = {
  networkCodes: [6, 7, 89, 262, 9001],
  electionCodes: [91, 133, 134, 189, 10107, 11600, 11602, 13435, 13436],
  killedCursorCodes: [43, 175, 237, 11601],
  /** The server sets these on an error or a reply, whatever its code. */
  labels: ['RetryableWriteError', 'ResumableChangeStreamError'],
};

function causeOf(error: unknown): unknown {
  return error instanceof TidemarkError ? error.cause : error;
}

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
  const cause = causeOf(error);
  return isA(cause, 'MongoServerError') ? (cause as { code?: number }).code : undefined;
}

/** Whether the user's roles, or the strict Stable API, rule out the command. */
export function isForbidden(error: unknown): boolean {
  const code = serverCodeOf(error);
  return code === ServerCode.Unauthorized || code === ServerCode.APIStrictError;
}

/** Whether the primary has applied a write that too few members are known to have. */
export function isUnmetWriteConcern(error: unknown): boolean {
  const cause = causeOf(error);
  return cause instanceof StalledWrite || isA(cause, 'MongoWriteConcernError');
}

export function isTransientCode(code: number | undefined): boolean {
  return [TRANSIENT.networkCodes, TRANSIENT.electionCodes, TRANSIENT.killedCursorCodes].flat().includes(code!);
}

export function hasTransientLabel(answer: unknown): boolean {
  const labels = (answer as { errorLabels?: string[] } | undefined)?.errorLabels;
  return TRANSIENT.labels.some((label) => labels?.includes(label));
}

/** Whether the same request may well succeed in a moment. */
export function isRetryable(error: unknown): boolean {
  const cause = causeOf(error);
  return isA(cause, 'MongoNetworkError') || isTransientCode(serverCodeOf(cause)) || hasTransientLabel(cause);
}

export function findsNoServer(error: unknown): boolean {
  return isA(causeOf(error), 'MongoServerSelectionError');
}

/** A short secret is blanked only where a URI would hold it. */
export function withoutSecrets(text: string, secrets: readonly string[]): string {
  return secrets.reduce(
    (rest, secret) => (secret.length < 6 ? rest.replaceAll(`:${secret}@`, ':***@') : rest.replaceAll(secret, '***')),
    text,
  );
}

/** Only an `outage` may end by itself. A `refusal` is a ConnectionError too, and a `mistake` is a ConfigError. */
type Diagnosis = readonly [kind: 'outage' | 'refusal' | 'mistake', reason: string | undefined, remedy: Wording];

function diagnose(cause: unknown): Diagnosis {
  const code = serverCodeOf(cause);
  if (code === ServerCode.AuthenticationFailed || isA(cause, 'MongoMissingCredentialsError'))
    return [
      'refusal',
      'loginRefused',
      'Check the user and the password. If the user is defined in another database, name it in authSource, as in authSource=admin',
    ];
  if (code === ServerCode.Unauthorized)
    return ['refusal', 'privilegeMissing', 'Connect as a user whose roles allow it'];
  if (code === ServerCode.SnapshotTooOld)
    return [
      'outage',
      'snapshotExpired',
      "A snapshot lasts five minutes: read in smaller windows, or raise the server's minSnapshotHistoryWindowInSeconds",
    ];
  if (code === ServerCode.MaxTimeMSExpired)
    return ['refusal', 'timedOut', 'Raise maxTimeMS, or add an index that serves the query'];
  if (isUnmetWriteConcern(cause))
    return ['outage', 'writeConcernUnmet', 'The write concern was not met. Check the members of the replica set'];
  if (code === ServerCode.APIStrictError) return ['mistake', undefined, 'Connect without serverApi.strict'];
  if (isRetryable(cause))
    return [
      'outage',
      'connectionLost',
      (audience) => `The connection or the cursor was lost. Check the server${andRunAgain(audience)}`,
    ];
  if (isA(cause, 'MongoServerError'))
    return [
      'mistake',
      'requestRefused',
      'The server refused the request: check the names, the query and the pipeline against the data',
    ];
  if (['MongoParseError', 'MongoInvalidArgumentError', 'BSONError'].some((name) => isA(cause, name)))
    return ['mistake', undefined, 'Correct that setting'];
  return [
    'outage',
    undefined,
    'Check that the server runs and can be reached at that address, that a member fits the read preference, and that the connection is not closed while in use',
  ];
}

/** Gives a failure of the driver its cause and remedy. `action` finishes "Cannot …". */
export function explainFailure(cause: unknown, action: string, settings: Settings): TidemarkError {
  if (cause instanceof TidemarkError) return cause;
  const { address, database, secrets } = settings;
  redactError(cause, (text) => withoutSecrets(text, secrets));
  const facts = { address, database, serverCode: serverCodeOf(cause) };
  // The server has no code of its own for this fault.
  if (facts.serverCode !== undefined && /hint provided does not correspond/.test((cause as Error).message)) {
    const message = `Cannot ${printable(action)}: the hint matches no index. Create that index, or remove the hint.`;
    return new ConfigError(message, { cause, reason: 'requestRefused', facts });
  }
  const [kind, reason, remedy] = diagnose(cause);
  const fault = `Cannot ${printable(action)} (${printable(`${address}/${database}`)}): ${messageOf(cause)}`;
  const message: Wording = (audience) => `${fault}. ${worded(remedy, audience)}.`;
  if (kind === 'mistake') return new ConfigError(message, { cause, reason, facts });
  const error = new ConnectionError(message, { cause, reason, facts });
  return kind === 'refusal' ? classified(error, 'permanent') : error;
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
