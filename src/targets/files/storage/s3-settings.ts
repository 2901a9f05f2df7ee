import { ConfigError } from '../../../support/errors.js';
import { isObject } from '../../../support/options.js';
import { boolean, described, number, object, oneOf, text } from '../../../support/spec.js';
import { nearestTo, quote } from '../../../support/text.js';

/** The AWS SDK's settings that a job file can give. */
export const S3_SETTINGS = described(
  "For a path such as s3://bucket/prefix. What is left out comes from the AWS SDK's environment and profiles.",
  object({
    endpoint: text,
    region: text,
    forcePathStyle: boolean,
    profile: text,
    credentials: object(
      { accessKeyId: text, secretAccessKey: text, sessionToken: text },
      'accessKeyId',
      'secretAccessKey',
    ),
    maxAttempts: number,
    requestChecksumCalculation: oneOf('WHEN_SUPPORTED', 'WHEN_REQUIRED'),
  }),
);

const USUAL = ['endpoint', 'region', 'credentials', 'forcePathStyle', 'profile'];
/** Names from other tools, and from the SDK's older versions. */
const MISPLACED = new Map([
  ['accessKeyId', 'credentials.accessKeyId'],
  ['secretAccessKey', 'credentials.secretAccessKey'],
  ['sessionToken', 'credentials.sessionToken'],
  ['s3ForcePathStyle', 'forcePathStyle'],
  ['endpointUrl', 'endpoint'],
  ['endpoint_url', 'endpoint'],
  ['url', 'endpoint'],
  ['host', 'endpoint'],
]);

export function isClient(s3: object): boolean {
  return typeof Reflect.get(s3, 'send') === 'function';
}

/** The SDK passes over a setting that is misspelt or empty, and would then write to AWS, or as someone else. */
export function checkSettings(s3: object): void {
  if (isClient(s3)) return;
  const refusal = (name: string, fault: string): ConfigError =>
    new ConfigError(`s3: ${fault}.`, { facts: { option: `s3.${name}` } });
  for (const [name, value] of Object.entries(s3)) {
    const meant = USUAL.includes(name) ? undefined : (MISPLACED.get(name) ?? nearestTo(name, USUAL));
    if (meant) throw refusal(name, `${quote(name)} is not a setting of the AWS SDK. Use ${meant}`);
    if (USUAL.includes(name) && value === '') throw refusal(name, `${name} is empty. Give it a value, or remove it`);
  }
  const { endpoint, credentials } = s3 as Record<string, unknown>;
  if (typeof endpoint === 'string' && !(/^https?:\/\/[^@]*$/i.test(endpoint) && URL.canParse(endpoint)))
    throw refusal('endpoint', 'endpoint must be a URL such as https://host:9000, with no login in it');
  if (credentials === undefined || typeof credentials === 'function') return;
  for (const name of ['accessKeyId', 'secretAccessKey']) {
    const value = isObject(credentials) ? credentials[name] : undefined;
    if (typeof value !== 'string' || value === '')
      throw refusal(
        `credentials.${name}`,
        `credentials has no ${name}. Give it as a text, or remove credentials to use the SDK's own`,
      );
  }
}
