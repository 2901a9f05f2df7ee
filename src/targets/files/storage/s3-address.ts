import { ConfigError } from '../../../support/errors.js';
import { schemeOf } from '../../../support/files.js';
import { quote } from '../../../support/text.js';

export interface S3Address {
  readonly bucket: string;
  /** What each key in the folder starts with: nothing, or a text that ends in `/`, which keeps `a/b` and `a/bc` apart. */
  readonly prefix: string;
  readonly url: string;
}

export function isOnS3(path: string): boolean {
  return schemeOf(path)?.toLowerCase() === 's3';
}

/** As for the AWS command, the prefix is the keys' own text: `%`, `?` and `#` mean nothing in it. */
export function parseAddress(path: string): S3Address {
  const refusal = (fault: string): ConfigError => new ConfigError(`The path ${quote(path)} ${fault}.`);
  // It is not quoted, since a secret key may hold a slash.
  if (/^[^/]*\/+[^/]*(@|:.*@)/s.test(path))
    throw new ConfigError(
      'The path has a login before its bucket. Write s3://bucket/prefix, and give credentials in s3.',
    );
  const [, bucket, rest = ''] = /^s3:\/\/([\w.-]{3,255})(?:\/(.*))?$/is.exec(path) ?? [];
  if (!bucket)
    throw refusal(
      "does not start with s3:// and a bucket's name. Write s3://bucket/prefix, and give a host as s3.endpoint",
    );
  const names = rest === '' ? [] : rest.replace(/\/$/, '').split('/');
  if (names.some((name) => /^\.{0,2}$|[\p{Cc}\ufffe\uffff]/u.test(name)))
    throw refusal(
      'has "//", "." or ".." for a folder, or a control character, which stores read differently. Remove it',
    );
  return { bucket, prefix: names.map((name) => `${name}/`).join(''), url: ['s3:/', bucket, ...names].join('/') };
}
