import { randomUUID } from 'node:crypto';
import { lstat, mkdir, open, readdir, readFile, realpath, rename, rm, rmdir, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { ConfigError } from '../../src/support/errors.js';
import { decodeText, hasCode } from '../../src/support/files.js';
import { messageOf, printable } from '../../src/support/text.js';

export interface PlannedFile {
  readonly path: string;
  readonly text: string;
  /** What the file held when it was read. Undefined for a new file. */
  readonly before?: string;
}

export function exists(path: string): Promise<boolean> {
  return lstat(path).then(
    () => true,
    () => false,
  );
}

export function namesIn(folder: string): Promise<string[]> {
  return readdir(folder).catch(() => []);
}

/** Keeps the file's line ends, its permissions, and any link that leads to it. */
async function draftBeside({ path, text, before }: PlannedFile, made: string[]): Promise<[string, string]> {
  const real = await realpath(path);
  const bytes = await readFile(real);
  if (decodeText(bytes) !== before) throw new Error('it was changed meanwhile');
  const draft = `${real}.${randomUUID()}.tmp`;
  made.push(draft);
  await writeFile(draft, bytes.includes('\r\n') ? text.replaceAll('\n', '\r\n') : text, {
    mode: (await stat(real)).mode,
  });
  return [draft, real];
}

/** Writes all of the files, or takes back what it has made. A new file never replaces another. */
export async function writeFiles(files: readonly PlannedFile[]): Promise<void> {
  const made: string[] = [];
  const folders: string[] = [];
  const drafts: [string, string][] = [];
  let path = '';
  try {
    for (const file of files) {
      path = file.path;
      if (file.before !== undefined) {
        drafts.push(await draftBeside(file, made));
        continue;
      }
      for (let folder = dirname(path); !(await exists(folder)); folder = dirname(folder)) folders.push(folder);
      await mkdir(dirname(path), { recursive: true });
      const handle = await open(path, 'wx');
      made.push(path);
      await handle.writeFile(file.text).finally(() => handle.close());
    }
    for (const [draft, real] of drafts) await rename(draft, (path = real));
  } catch (cause) {
    for (const file of made) await rm(file, { force: true }).catch(() => {});
    for (const folder of folders) await rmdir(folder).catch(() => {});
    if (hasCode(cause, 'EEXIST') && (await exists(path))) throw fileExists(path);
    const message = `Cannot write ${printable(path)}: ${messageOf(cause)}. Mend that, and run init again.`;
    throw new ConfigError(message, { cause });
  }
}

export function fileExists(path: string): ConfigError {
  return new ConfigError(
    `${printable(path)} exists already, and init never overwrites a file. Add to a job with --update, or choose another folder with --dir.`,
    { reason: 'fileExists', facts: { path } },
  );
}
