import { ConfigError, ConnectionError, TidemarkError, WriteError } from '../../../support/errors.js';
import { classified } from '../../../support/transient.js';
import { messageOf, printable, quote } from '../../../support/text.js';
import { andRunAgain, type Audience } from '../../../support/wording.js';
import type { S3Address } from './s3-address.js';

interface SdkError extends Error {
  readonly code?: string;
  readonly $metadata?: { readonly httpStatusCode?: number };
  readonly $response?: { readonly headers?: Readonly<Record<string, string>> };
  readonly Region?: string;
}

const PERMISSIONS =
  's3:ListBucket, s3:ListBucketMultipartUploads, s3:GetObject, s3:PutObject, s3:DeleteObject, s3:ListMultipartUploadParts and s3:AbortMultipartUpload';

/** The statuses and codes, of the stores and of the network, that waiting can mend. */
const PASSING = new RegExp(
  `^(${[
    '408|429|(?!501)5\\d\\d',
    'InternalError|ServiceUnavailable|SlowDown\\w*|Throttling\\w*|TooManyRequests\\w*|RequestLimitExceeded|Busy',
    'RequestTimeout|OperationAborted|IncompleteBody|XMinio(StorageFull|ServerNotInitialized|ReadQuorum|WriteQuorum)',
    'TimeoutError|ECONN\\w+|EPIPE|ETIMEDOUT|ENOTFOUND|EAI_AGAIN|E(HOST|NET)(UNREACH|DOWN)|E[MN]FILE|EADDRNOTAVAIL',
  ].join('|')})$`,
);

export function isPassingCode(code: string = ''): boolean {
  return PASSING.test(code);
}

export function statusOf(error: unknown): number | undefined {
  return (error as SdkError | undefined)?.$metadata?.httpStatusCode;
}

/** Whether the key or the upload is missing, and not the bucket. */
export function isGone(error: unknown): boolean {
  const name = (error as Error | undefined)?.name;
  return name === 'NoSuchUpload' || (statusOf(error) === 404 && name !== 'NoSuchBucket');
}

export function noneIfGone(error: unknown): undefined {
  if (!isGone(error)) throw error;
  return undefined;
}

/** Whether a conditional request was turned down. AWS answers 409 while a rival's request is under way. */
export function isUnmet(error: unknown): boolean {
  return isGone(error) || statusOf(error) === 412 || statusOf(error) === 409;
}

export function isUnsupported(error: unknown): boolean {
  return statusOf(error) === 501;
}

interface Fault {
  /** Tested against the error's name, its code and its HTTP status. */
  readonly pattern: RegExp;
  readonly reason?: string;
  /** By default a WriteError. */
  readonly type?: typeof ConfigError | typeof ConnectionError;
  readonly isTransient?: true;
  text(facts: { name: string; said: string; bucket: string; region?: string }, audience: Audience): string;
}

/** Every fault of S3, and whether waiting can mend it. The first that matches applies. */
const FAULTS: readonly Fault[] = [
  {
    pattern: /^(NoSuchBucket|InvalidBucketName)$/,
    reason: 'bucketMissing',
    type: ConfigError,
    text: ({ bucket }) => `the bucket ${quote(bucket)} does not exist. Create it, or check its name and s3.endpoint`,
  },
  {
    pattern: /^NoRegion$/,
    reason: 'wrongRegion',
    type: ConfigError,
    text: () => 'no region is set. Give s3.region, or set AWS_REGION',
  },
  {
    pattern: /^(301|PermanentRedirect|AuthorizationHeaderMalformed|IllegalLocationConstraintException)$/,
    reason: 'wrongRegion',
    type: ConfigError,
    text: ({ said, region }) =>
      `the bucket is in another region (${said}). Set s3.region to ${region ? quote(region) : 'that one'}`,
  },
  {
    pattern: /^CredentialsProviderError$/,
    reason: 'loginRefused',
    type: ConnectionError,
    text: ({ said }) =>
      `no credentials were found (${said}). Give s3.credentials, or set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY`,
  },
  {
    pattern: /^(InvalidAccessKeyId|SignatureDoesNotMatch|InvalidToken|ExpiredToken|TokenRefreshRequired)$/,
    reason: 'loginRefused',
    type: ConnectionError,
    text: ({ name }) =>
      `the store refused the credentials (${name}). Check the access key and its secret, and that they have not expired`,
  },
  {
    pattern: /^AccessDenied$/,
    reason: 'privilegeMissing',
    text: ({ said }) => `access is denied (${said}). Allow this user ${PERMISSIONS}`,
  },
  {
    pattern: PASSING,
    type: ConnectionError,
    isTransient: true,
    text: ({ said }, audience) =>
      `the store is unreachable or failing (${said}). Check s3.endpoint, s3.forcePathStyle and the network${andRunAgain(audience)}`,
  },
  {
    pattern: /^/,
    text: ({ said, name }) => `${said} (${name}). Check the path, the s3 settings and that the endpoint is an S3 store`,
  },
];

export function s3Failure(error: unknown, { url, bucket }: S3Address): Error {
  if (error instanceof TidemarkError) return error;
  const { name, code = '', $response, Region } = error as SdkError;
  const status = statusOf(error) ?? 0;
  const said = messageOf(error) || code;
  const region = $response?.headers?.['x-amz-bucket-region'] ?? Region;
  // The SDK gives this error neither a name nor a code.
  const signs = said === 'Region is missing' ? ['NoRegion'] : [name, code, String(status)];
  const { reason, type, isTransient, text } = FAULTS.find(({ pattern }) => signs.some((sign) => pattern.test(sign)))!;
  const message = (audience: Audience): string =>
    `Cannot write to ${printable(url)}: ${text({ name, said, bucket, region }, audience)}.`;
  // The SDK's own error holds the signed request, with the session token.
  const cause = Object.assign(new Error(said), { name, code, status });
  const details = { reason, facts: { target: url, bucket, region }, cause, target: url, written: 0 };
  return classified(new (type ?? WriteError)(message, details), isTransient ? 'transient' : 'permanent');
}
