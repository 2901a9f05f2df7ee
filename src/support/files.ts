import { createReadStream } from 'node:fs';
import { open } from 'node:fs/promises';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { ConfigError } from './errors.js';
import { quote } from './text.js';

/** The scheme of a URL, also after `join` has taken one of its slashes. A single letter is a Windows drive. */
export function schemeOf(path: string): string | undefined {
  return /^\s*([a-z][a-z\d+.-]+(?::[a-z\d]+(?=:\/\/))?):[/\\]/i.exec(path)?.[1];
}

/** A URL after a quote, a bracket or `NAME=`, as it is pasted from a file of settings. */
const URL_IN_TEXT = /^\s*(?:[\w ]+=)?(?:\\?["'`<([“”‘’]|(?<==))\s*[a-z][a-z\d+.:-]+:\/\//i;

/** The file system would take `s3://bucket` for a folder named `s3:`. */
export function checkLocalPath(path: string): void {
  if (URL_IN_TEXT.test(path))
    throw new ConfigError(`${quote(path)} has a URL in it, and is no path. Remove the quotes or other text before it.`);
  const scheme = schemeOf(path);
  if (scheme === undefined) return;
  throw new ConfigError(
    `${quote(path)} is a URL, and ${scheme}:// is not supported as a path. Give a path on this machine, and start it with ./ if that is its name.`,
  );
}

/** Also expands a leading `~`, which no shell does for a path in a program or a job file. */
export function absolutePath(path: string): string {
  checkLocalPath(path);
  return resolve(path.replace(/^~(?=$|[/\\])/, () => homedir()));
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as NodeJS.ErrnoException | undefined)?.code ?? '');
}

/** Text as editors save it: UTF-8, or UTF-16 with a byte-order mark, with any line ends. Undefined for other bytes. */
export function decodeText(bytes: Uint8Array): string | undefined {
  const mark = (bytes[0] << 8) | bytes[1];
  const encoding = mark === 0xfffe ? 'utf-16le' : mark === 0xfeff ? 'utf-16be' : 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\r\n?/g, '\n');
  } catch {
    return undefined;
  }
}

/** Undefined for more than `maxBytes`. A pipe or a device has no size to ask for, so the read stops one byte past that. */
export async function readSmallFile(path: string, maxBytes: number): Promise<Buffer | undefined> {
  const chunks: Buffer[] = [];
  for await (const chunk of createReadStream(path, { end: maxBytes })) chunks.push(chunk);
  return chunks.reduce((size, chunk) => size + chunk.length, 0) > maxBytes ? undefined : Buffer.concat(chunks);
}

/** Makes a rename in the folder survive a power cut. Windows and some network file systems have no such call. */
export async function syncFolder(path: string): Promise<void> {
  try {
    const folder = await open(path);
    await folder.sync().finally(() => folder.close());
  } catch (error) {
    if (!hasCode(error, 'EISDIR', 'EPERM', 'EINVAL', 'ENOTSUP')) throw error;
  }
}
