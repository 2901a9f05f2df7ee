import { ConfigError, ConnectionError, TidemarkError, WriteError } from '../../../support/errors.js';
import { classified } from '../../../support/transient.js';
import { messageOf, printable, quote } from '../../../support/text.js';
import type { S3Address } from './s3-address.js';

interface SdkError extends Error {
  readonly code?: string;
  readonly $metadata?: { readonly httpStatusCode?: number };
  readonly $response?: { readonly headers?: Readonly<Record<string, string>> };
  readonly Region?: string;
}

const WRONG_LOGIN = /^(InvalidAccessKeyId|SignatureDoesNotMatch|InvalidToken|ExpiredToken|TokenRefreshRequired)$/;
const WRONG_REGION = /^(PermanentRedirect|AuthorizationHeaderMalformed|IllegalLocationConstraintException)$/;
const PASSING = /^(TimeoutError|RequestTimeout|SlowDown)$/;
const NETWORK = /^(ECONN\w+|EPIPE|ETIMEDOUT|ENOTFOUND|EAI_AGAIN|E(HOST|NET)(UNREACH|DOWN))$/;
const PERMISSIONS =
  's3:ListBucket, s3:ListBucketMultipartUploads, s3:GetObject, s3:PutObject, s3:DeleteObject, s3:ListMultipartUploadParts and s3:AbortMultipartUpload';

export function statusOf(error: unknown): number | undefined {
  return (error as SdkError | undefined)?.$metadata?.httpStatusCode;
}

/** Whether the key or the upload is missing, and not the bucket. */
export function isGone(error: unknown): boolean {
  return statusOf(error) === 404 && (error as Error).name !== 'NoSuchBucket';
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

export function s3Failure(error: unknown, { url, bucket }: S3Address): Error {
  if (error instanceof TidemarkError) return error;
  const { name, code = '', $response, Region } = error as SdkError;
  const status = statusOf(error) ?? 0;
  const said = messageOf(error) || code;
  // The SDK's own error holds the signed request, with the session token.
  const cause = Object.assign(new Error(said), { name, code, status });
  const text = (fault: string): string => `Cannot write to ${printable(url)}: ${fault}.`;
  const refusal = (fault: string): Error => new ConfigError(text(fault), { cause });
  const noEntry = (fault: string): Error => new ConnectionError(text(fault), { cause });
  const unwritten = (fault: string): Error => new WriteError(text(fault), { target: url, written: 0, cause });

  if (name === 'NoSuchBucket' || name === 'InvalidBucketName')
    return refusal(`the bucket ${quote(bucket)} does not exist. Create it, or check its name and s3.endpoint`);
  if (said === 'Region is missing') return refusal('no region is set. Give s3.region, or set AWS_REGION');
  if (status === 301 || WRONG_REGION.test(name)) {
    const region = $response?.headers?.['x-amz-bucket-region'] ?? Region;
    return refusal(
      `the bucket is in another region (${said}). Set s3.region to ${region ? quote(region) : 'that one'}`,
    );
  }
  if (name === 'CredentialsProviderError') {
    const remedy = 'Give s3.credentials, or set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY';
    return classified(noEntry(`no credentials were found (${said}). ${remedy}`), 'permanent');
  }
  if (WRONG_LOGIN.test(name)) {
    const remedy = 'Check the access key and its secret, and that they have not expired';
    return classified(noEntry(`the store refused the credentials (${name}). ${remedy}`), 'permanent');
  }
  if (name === 'AccessDenied') return unwritten(`access is denied (${said}). Allow this user ${PERMISSIONS}`);
  if ((status >= 500 && status !== 501) || status === 429 || PASSING.test(name) || NETWORK.test(code)) {
    const remedy = 'Check s3.endpoint, s3.forcePathStyle and the network, or run the job again later';
    return noEntry(`the store is unreachable or failing (${said}). ${remedy}`);
  }
  return unwritten(`${said} (${name}). Check the path, the s3 settings and that the endpoint is an S3 store`);
}
