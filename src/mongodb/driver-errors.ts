import { ConfigError, ConnectionError, TidemarkError } from '../support/errors.js';
import { classified } from '../support/transient.js';
import { redactError } from '../support/redact.js';
import { messageOf, printable, quote } from '../support/text.js';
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
  NetworkTimeout: 89,
  DocumentValidationFailure: 121,
  CappedPositionLost: 136,
  CommandNotSupportedOnView: 166,
  SnapshotTooOld: 239,
  APIStrictError: 323,
  AtlasError: 8000,
  DuplicateKey: 11000,
} as const;

/** The faults after which the same request may succeed in a moment. The server's error_codes.yml has their names. */
const TRANSIENT = {
  networkCodes: [6, 7, 89, 202, 262, 317, 384, 9001, 91331],
  electionCodes: [91, 133, 134, 189, 10058, 10107, 11600, 11602, 13435, 13436],
  killedCursorCodes: [43, 175, 237, 355, 11601, 46841, 10045600],
  /** A lock, a migration or a router's view of the shards is in the way. */
  contentionCodes: [24, 46, 63, 112, 150, 234, 249, 358, 406, 412, 453, 13388, 50915],
  overloadCodes: [365, 402, 407, 433, 449, 450, 462],
  /** The server sets these on an error or a reply, whatever its code. */
  labels: ['RetryableWriteError', 'ResumableChangeStreamError', 'RetryableError', 'SystemOverloadedError'],
};

/** The faults that pass too, but not in a moment. A follower waits for that, and no request is sent again at once. */
const LASTING = {
  writeConcernCodes: [64],
  /** Atlas blocks writes when a disk is nearly full, with 371. */
  diskCodes: [371, 14031],
  /** Too many sessions, or open files. */
  limitCodes: [261, 264],
};

/** A write concern that names a tag, or more members, than the set has. */
const IMPOSSIBLE_CONCERN_CODES = [79, 100];

function causeOf(error: unknown): unknown {
  return error instanceof TidemarkError ? error.cause : error;
}

/** By name, since a borrowed client may come from another copy of the driver. A bundler renames the classes themselves. */
function isA(error: unknown, className: string): boolean {
  for (let prototype = error; prototype instanceof Error; prototype = Object.getPrototypeOf(prototype)) {
    // The getter of a DOMException, such as an abort's, throws for anything but an instance.
    if (Reflect.get(prototype, 'name', error) === className) return true;
  }
  return false;
}

export function isDriverError(error: unknown): boolean {
  return isA(error, 'MongoError');
}

function rawCodeOf(error: unknown): number | undefined {
  const cause = causeOf(error);
  return isA(cause, 'MongoServerError') ? (cause as { code?: number }).code : undefined;
}

function hasLabel(answer: unknown, label: string): boolean {
  return (answer as { errorLabels?: string[] } | undefined)?.errorLabels?.includes(label) ?? false;
}

/** The server's code. Atlas has one for all that it refuses, which becomes the code that others give, if there is one. */
export function serverCodeOf(error: unknown): number | undefined {
  const code = rawCodeOf(error);
  if (code !== ServerCode.AtlasError) return code;
  const cause = causeOf(error) as Error;
  // What follows a bracket is the user's own names, or the command.
  const [words] = cause.message.split(/[[{]|not authorized on/);
  if (/bad auth|authentication failed/i.test(words) || hasLabel(cause, 'HandshakeError'))
    return ServerCode.AuthenticationFailed;
  if (/^error (determining|getting|computing)|deadline exceeded|timed out/i.test(words))
    return ServerCode.NetworkTimeout;
  return /quota|already using \d+/i.test(words) ? code : ServerCode.Unauthorized;
}

/** Whether the user's roles, Atlas's tier or the strict Stable API, rule out the command. */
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
  return Object.values(TRANSIENT).flat().includes(code!);
}

/** Whether waiting may mend the fault, however long that takes. */
export function isPassingCode(code: number | undefined): boolean {
  return isTransientCode(code) || Object.values(LASTING).flat().includes(code!);
}

export function hasTransientLabel(answer: unknown): boolean {
  return TRANSIENT.labels.some((label) => hasLabel(answer, label));
}

/** Whether the same request may well succeed in a moment. */
export function isRetryable(error: unknown): boolean {
  const cause = causeOf(error);
  return isA(cause, 'MongoNetworkError') || isTransientCode(serverCodeOf(cause)) || hasTransientLabel(cause);
}

/** Whether the request may have left, and yet no reply came. The second class is that of the client's `timeoutMS`. */
export function isUnanswered(error: unknown): boolean {
  return ['MongoNetworkError', 'MongoOperationTimeoutError'].some((name) => isA(causeOf(error), name));
}

export function findsNoServer(error: unknown): boolean {
  return isA(causeOf(error), 'MongoServerSelectionError');
}

/** A client remembers the latest election. It never again takes the primary of a set that has gone back to an earlier one. */
export function refusesPrimary(error: unknown): boolean {
  if (!findsNoServer(error)) return false;
  const { reason } = causeOf(error) as { reason?: { servers?: Map<string, { error?: unknown }> } };
  return [...(reason?.servers?.values() ?? [])].some((server) => isA(server.error, 'MongoStalePrimaryError'));
}

/** The name of the replica set that the client looks for, if it has dropped every server as no member of that. */
function missedSetOf(error: unknown): string | undefined {
  if (!findsNoServer(error)) return undefined;
  const { reason } = causeOf(error) as { reason?: { setName?: string | null; servers?: Map<string, unknown> } };
  return (reason?.servers?.size === 0 && reason.setName) || undefined;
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

function diagnose(cause: unknown, secrets: readonly string[]): Diagnosis {
  const code = serverCodeOf(cause);
  if (code === ServerCode.AuthenticationFailed && secrets.some((secret) => /^<.+>$/.test(secret)))
    return ['refusal', 'loginRefused', 'The password stands between < and >, as a placeholder does. Leave those out'];
  if (code === ServerCode.AuthenticationFailed || isA(cause, 'MongoMissingCredentialsError'))
    return [
      'refusal',
      'loginRefused',
      'Check the user and the password. If the user is defined in another database, name it in authSource, as in authSource=admin',
    ];
  if (code === ServerCode.Unauthorized) {
    const tier = rawCodeOf(cause) === ServerCode.AtlasError ? ', to a tier of Atlas that has it' : '';
    return ['refusal', 'privilegeMissing', `Connect as a user whose roles allow it${tier}`];
  }
  if (code === ServerCode.AtlasError)
    return [
      'refusal',
      'quotaExceeded',
      'The Atlas cluster is at its quota. Delete data from it, or move to a larger tier',
    ];
  if (LASTING.diskCodes.includes(code!) || (code !== undefined && /No space left on device/.test(messageOf(cause))))
    return ['outage', 'diskFull', "Free space on the server's disk, or lift its block on writes"];
  if (code === ServerCode.SnapshotTooOld)
    return [
      'outage',
      'snapshotExpired',
      "A snapshot lasts five minutes: read in smaller windows, or raise the server's minSnapshotHistoryWindowInSeconds",
    ];
  if (code === ServerCode.MaxTimeMSExpired)
    return ['refusal', 'timedOut', 'Raise maxTimeMS, or add an index that serves the query'];
  if (IMPOSSIBLE_CONCERN_CODES.includes(code!))
    return ['refusal', 'writeConcernUnmet', 'Ask for a write concern that the replica set can meet'];
  if (isUnmetWriteConcern(cause) || LASTING.writeConcernCodes.includes(code!))
    return ['outage', 'writeConcernUnmet', 'The write concern was not met. Check the members of the replica set'];
  if (refusesPrimary(cause))
    return [
      'outage',
      undefined,
      (audience) =>
        `The replica set may have been restored or initiated again. Replace the client if it is your own${andRunAgain(audience)}`,
    ];
  const missedSet = missedSetOf(cause);
  if (missedSet)
    return [
      'outage',
      undefined,
      `No server at that address belongs to the replica set ${quote(missedSet)}. Correct replicaSet in the uri, or leave it out`,
    ];
  if (code === ServerCode.APIStrictError) return ['mistake', undefined, 'Connect without serverApi.strict'];
  const isOverload = [...TRANSIENT.overloadCodes, ...LASTING.limitCodes].includes(code!);
  // The driver also puts the label on any failure to connect, which has no code.
  if (isOverload || (code !== undefined && hasLabel(cause, 'SystemOverloadedError')))
    return [
      'outage',
      'serverOverloaded',
      (audience) => `The server is overloaded. Lower its load${andRunAgain(audience)}`,
    ];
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
  const facts = { address, database, serverCode: rawCodeOf(cause) };
  // The server has no code of its own for this fault.
  if (facts.serverCode !== undefined && /hint provided does not correspond/.test((cause as Error).message)) {
    const message = `Cannot ${printable(action)}: the hint matches no index. Create that index, or remove the hint.`;
    return new ConfigError(message, { cause, reason: 'requestRefused', facts });
  }
  const [kind, reason, remedy] = diagnose(cause, secrets);
  // A refusal repeats the whole command, which would bury the remedy.
  const answer = messageOf(cause).replace(/(to execute command \{ [^,]*),.*/, '$1, … }');
  const fault = `Cannot ${printable(action)} (${printable(`${address}/${database}`)}): ${answer}`;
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
