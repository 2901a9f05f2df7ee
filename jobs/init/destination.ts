import { isAbsolute, relative, resolve, sep } from 'node:path';
import type { Connector, InitChoices } from '../../src/databases/connector.js';
import { connectorOfFormat, connectorOfUri } from '../../src/registry.js';
import { ConfigError } from '../../src/support/errors.js';
import { schemeOf } from '../../src/support/files.js';
import { redact } from '../../src/support/redact.js';
import { quote } from '../../src/support/text.js';
import { choicesFor } from './choices.js';
import type { InitRequest } from './request.js';

/** Where a job's streams write. */
export interface Destination {
  readonly connector: Connector;
  /** Only without a server. It is as the job has it: from the job's folder, and with any `${…}` as a variable. */
  readonly path?: string;
  readonly format?: string;
  readonly choices?: InitChoices;
}

/** A text that a job file gives back as it is, and does not take for a variable. */
export function literal(text: string): string {
  return text.replace(/\$\{[^}]*\}/g, '$$$&');
}

export function holdsSecret(uri: string): boolean {
  return redact(uri) !== uri || (connectorOfUri(uri).init?.holdsSecret?.(uri) ?? /\/\/[^/?]*:[^/?]*@/.test(uri));
}

/** What a shell should have removed or filled in would otherwise become the name of a folder. */
function checkShellText(to: string): void {
  const orFolder = 'If it is the name of a folder, start it with ./';
  if (/^\s*(\\?["'`“”‘’<]|(export )?\w+=\S*:\/\/)/.test(to))
    throw new ConfigError(`--to starts with a quote, a bracket or NAME=. Give the URI or the path alone. ${orFolder}`);
  const [variable] = /^\s*(\$[\w{(][^/\\]*|%\w+%|\{\{.*\}\})/.exec(to) ?? [];
  if (variable === undefined) return;
  throw new ConfigError(
    `--to is ${quote(variable)}, a variable that has not been filled in. Put it in double quotes, not single ones. ${orFolder}`,
  );
}

/** Reads `--to`. It connects to nothing. */
export function destinationOf(to: string, request: InitRequest): Destination {
  const { format, dir } = request;
  checkShellText(to);
  const database = connectorOfUri(to);
  if (to.includes(':') && database.server!.claims(to)) {
    if (format) throw new ConfigError('--format is for a folder, and --to names a database. Leave --format out.');
    const choices = choicesFor(database, request);
    database.init?.checkAddress?.(to, choices);
    return { connector: database, choices };
  }
  // It is not shown, since it may hold a password.
  if (
    to.trim() === '' ||
    /^[^/\\]*(:[^/\\]*@|:\d+(\/|$))|\b(password|host|dbname)=|^(postgres(ql)?|mongodb(\+srv)?|s3)(:|;?\/\/)/i.test(
      to,
    ) ||
    redact(to) !== to
  ) {
    throw new ConfigError(
      '--to is neither a folder nor a URI that tidemark can write to. Give postgresql://…, mongodb://…, s3://bucket/prefix without a login, or a path that starts with ./',
    );
  }
  const connector = connectorOfFormat(format);
  const choices = choicesFor(connector, request);
  connector.init?.checkAddress?.(to, choices);
  return { connector, path: literal(pathFrom(dir, to)), format: format ?? 'parquet' };
}

function pathFrom(dir: string, to: string): string {
  if (schemeOf(to) || isAbsolute(to) || /^~($|[/\\])/.test(to)) return to.replace(/[/\\]+$/, '');
  const path = relative(dir, resolve(to)).replaceAll(sep, '/');
  return isAbsolute(path) || /^\.\.($|\/)/.test(path) ? path : `./${path}`.replace(/\/$/, '');
}
