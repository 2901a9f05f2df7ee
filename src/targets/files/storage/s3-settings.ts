import { ConfigError } from '../../../support/errors.js';
import { isObject } from '../../../support/options.js';
import { nearestTo, quote } from '../../../support/text.js';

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
  const refusal = (fault: string): ConfigError => new ConfigError(`s3: ${fault}.`);
  for (const [name, value] of Object.entries(s3)) {
    const meant = USUAL.includes(name) ? undefined : (MISPLACED.get(name) ?? nearestTo(name, USUAL));
    if (meant) throw refusal(`${quote(name)} is not a setting of the AWS SDK. Use ${meant}`);
    if (USUAL.includes(name) && value === '') throw refusal(`${name} is empty. Give it a value, or remove it`);
  }
  const { endpoint, credentials } = s3 as Record<string, unknown>;
  if (typeof endpoint === 'string' && !(/^https?:\/\/[^@]*$/i.test(endpoint) && URL.canParse(endpoint)))
    throw refusal('endpoint must be a URL such as https://host:9000, with no login in it');
  if (credentials === undefined || typeof credentials === 'function') return;
  for (const name of ['accessKeyId', 'secretAccessKey']) {
    const value = isObject(credentials) ? credentials[name] : undefined;
    if (typeof value !== 'string' || value === '')
      throw refusal(`credentials has no ${name}. Give it as a text, or remove credentials to use the SDK's own`);
  }
}
