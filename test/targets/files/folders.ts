import { readdir, readFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { idsOf } from '../../support/jobs.js';

/** Every file at any depth, with markers and drafts. */
export async function filesIn(path: string): Promise<string[]> {
  const entries = await readdir(path, { recursive: true, withFileTypes: true });
  return entries
    .filter((entry) => entry.isFile())
    .map((entry) => relative(path, join(entry.parentPath, entry.name)))
    .sort();
}

export async function linesOf(file: string): Promise<any[]> {
  return (await readFile(file, 'utf8'))
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
}

/** The ids in a folder's files of JSON Lines, in ascending order. */
export async function idsIn(path: string): Promise<number[]> {
  const files = (await filesIn(path)).filter((name) => name.endsWith('.jsonl'));
  return idsOf((await Promise.all(files.map((name) => linesOf(join(path, name))))).flat());
}
