import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import type { ConnectionOptions } from 'node:tls';
import { ConfigError } from '../support/errors.js';
import { messageOf } from '../support/text.js';
import { badSetting, choice, nameOf, type Parameters } from './uri.js';

type SslMode = 'disable' | 'allow' | 'prefer' | 'require' | 'verify-ca' | 'verify-full';

/** Where libpq looks if no file is named. */
const USUAL_FILES = {
  sslrootcert: 'root.crt',
  sslcrl: 'root.crl',
  sslcert: 'postgresql.crt',
  sslkey: 'postgresql.key',
};

export function sslModeOf(parameters: Parameters): SslMode {
  // `no-verify` is how users of `pg` spell `require`.
  if (parameters.sslmode === 'no-verify') return 'require';
  const mode = choice(parameters, 'sslmode', 'disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full');
  if (parameters.sslrootcert !== 'system') return mode ?? 'prefer';
  if ((mode ?? 'verify-full') === 'verify-full') return 'verify-full';
  throw badSetting(
    'sslrootcert=system needs sslmode=verify-full, since anyone can get a certificate from a public authority.',
  );
}

function read(parameters: Parameters, name: keyof typeof USUAL_FILES): Buffer | undefined {
  const usual = join(homedir(), '.postgresql', USUAL_FILES[name]);
  const path = parameters[name] ?? (existsSync(usual) ? usual : undefined);
  try {
    return path === undefined ? undefined : readFileSync(path);
  } catch (cause) {
    throw badSetting(`cannot read ${nameOf(name)}: ${messageOf(cause)}. Check the path.`, { cause });
  }
}

/**
 * The ways to connect, in the order to try them, with false for no TLS. They follow libpq: `pg` itself would take
 * `prefer`, `require` and `verify-ca` for `verify-full`, and use no TLS by default.
 */
export function transportsOf(parameters: Parameters, host: string): (ConnectionOptions | false)[] {
  const mode = sslModeOf(parameters);
  if (mode === 'disable' || host.startsWith('/')) return [false];
  const ca = parameters.sslrootcert === 'system' ? undefined : read(parameters, 'sslrootcert');
  if (mode === 'verify-ca' && !ca) {
    throw new ConfigError(
      "Postgres: sslmode=verify-ca needs the certificate of the server's authority. Name its file in sslrootcert.",
    );
  }
  const cert = read(parameters, 'sslcert');
  const tls: ConnectionOptions = {
    host,
    rejectUnauthorized: ca !== undefined || mode === 'verify-full',
    ...(mode !== 'verify-full' && { checkServerIdentity: () => undefined }),
    ...(ca && { ca, crl: read(parameters, 'sslcrl') }),
    ...(cert && { cert, key: read(parameters, 'sslkey'), passphrase: parameters.sslpassword }),
  };
  return mode === 'allow' ? [false, tls] : mode === 'prefer' ? [tls, false] : [tls];
}
