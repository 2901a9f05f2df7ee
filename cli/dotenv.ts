import { readTextFile } from '../jobs/text-file.js';
import { ConfigError } from '../src/support/errors.js';
import { MIB } from '../src/support/limits.js';

const VALUE = String.raw`"(?<double>(?:[^"\\]|\\[^])*)"|'(?<single>[^']*)'|(?![ \t"'])(?<bare>.*?)`;
const COMMENT = String.raw`(?<![^ \t\n])#.*`;
/** One line, or more if a quoted value goes on. */
const ENTRY = String.raw`[ \t]*(?:(?:export[ \t]+)?(?<name>[A-Za-z_][\w.-]*)[ \t]*=[ \t]*(?:${VALUE})[ \t]*)?(?:${COMMENT})?\n`;

/** Node's own parser passes over a line that it cannot read, and cuts a password at a `#`. */
export async function readDotenv(path: string): Promise<Map<string, string>> {
  const source = await readTextFile(path, MIB);
  const text = `${source.replace(/\r\n?/g, '\n')}\n`;
  const variables = new Map<string, string>();
  let end = 0;
  for (const { 0: entry, groups } of text.matchAll(new RegExp(ENTRY, 'gy'))) {
    const { name, double, single, bare } = groups!;
    const unescaped = double?.replace(/\\(["\\n])/g, (_, character) => (character === 'n' ? '\n' : character));
    if (name) variables.set(name, unescaped ?? single ?? bare);
    end += entry.length;
  }
  if (end === text.length) return variables;
  // The line is not quoted, since it may hold a password.
  const line = text.slice(0, end).split('\n').length;
  throw new ConfigError(`${path}:${line}: this is not NAME=value. Correct the line, and close any quote in it.`);
}

/** Sets the file's variables, but for those that the environment has already. */
export async function loadDotenv(path: string): Promise<void> {
  for (const [name, value] of await readDotenv(path)) process.env[name] ??= value;
}
