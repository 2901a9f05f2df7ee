import { readdirSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { ROOT } from './package.js';

export const TIERS = ['unit', 'server', 'system'] as const;
export type Tier = (typeof TIERS)[number];

export function tierOf(file: string): Tier {
  return TIERS.find((tier) => file.endsWith(`.${tier}.test.ts`)) ?? 'server';
}

/** The text of each TypeScript file of `test/`, by its path in the checkout. */
export function readTests(): Map<string, string> {
  const files = readdirSync(join(ROOT, 'test'), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => `test/${name.replaceAll('\\', '/')}`);
  return new Map(files.map((file) => [file, readFileSync(join(ROOT, file), 'utf8')]));
}

/** The files of the checkout that a file imports by a relative path. */
export function importsOf(file: string, text: string): string[] {
  return [...text.matchAll(/(?:from |import ?\(?)'(\.[^']+)'/g)].map(([, path]) =>
    posix.join(file, '..', path).replace(/\.js$/, '.ts'),
  );
}

/** Whether one of these files holds `wanted`, or imports a file of `test/` that does, however indirectly. */
export function reaches(files: readonly string[], wanted: string): boolean {
  const tests = readTests();
  const reached = new Set(files);
  for (const file of reached) {
    const text = tests.get(file) ?? '';
    if (text.includes(wanted)) return true;
    for (const imported of importsOf(file, text)) reached.add(imported);
  }
  return false;
}
