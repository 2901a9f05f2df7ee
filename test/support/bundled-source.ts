// Each test file has a process of its own, where loading the source module by module takes over a second.
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { buildSync } from 'esbuild';
import type { Plugin } from 'vitest/config';
import { ROOT } from './package.js';
import { importsOf, readTests } from './test-files.js';

const PUBLIC_ENTRIES = ['index.ts', 'arrow.ts', 'bullmq.ts', 'postgres.ts'];
const SOURCE = /^(?:(?:src|cli|jobs|strategies|hwm-store)[/\\].*|index|arrow|bullmq|postgres)\.ts$/;

/** A bundle has no module to replace, so these run against the plain source. */
export function filesThatMock(): string[] {
  return [...readTests()]
    .filter(([file, text]) => file.endsWith('.test.ts') && /\bvi\.(mock|doMock|resetModules)\(/.test(text))
    .map(([file]) => file);
}

/** The module of the source that an import names, if it names one. */
function sourceModule(id: string, importer: string): string | undefined {
  const file = relative(ROOT, resolve(ROOT, dirname(importer), id)).replace(/\.js$/, '.ts');
  return /^(\.|\/|\w:)/.test(id) && SOURCE.test(file) ? file : undefined;
}

/** Inside the checkout, so that a bundle finds `node_modules`. It is removed when this process ends. */
export function newBundleFolder(): string {
  mkdirSync(join(ROOT, 'build'), { recursive: true });
  const folder = mkdtempSync(join(ROOT, 'build', 'bundled-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Writes a `.js` file for each entry. They share one copy of each module, and load late what the source loads late. */
export function bundle(entryPoints: string[], outdir: string): void {
  buildSync({
    absWorkingDir: ROOT,
    entryPoints,
    outdir,
    outbase: ROOT,
    alias: Object.fromEntries(
      PUBLIC_ENTRIES.map((file) => [`tidemark/${file}`.replace(/(\/index)?\.ts$/, ''), join(ROOT, file)]),
    ),
    bundle: true,
    splitting: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'node20',
    keepNames: true,
    sourcemap: true,
  });
}

function bundleWhatTestsImport(): string {
  const imported = [...readTests()]
    .flatMap(([file, text]) => importsOf(file, text))
    .filter((file) => SOURCE.test(file));
  const folder = newBundleFolder();
  bundle([...new Set([...PUBLIC_ENTRIES, ...imported])], folder);
  return folder;
}

/** Turns each import of the source into one of a bundle. Watch mode keeps the source, whose changes it must see. */
export function bundledSource(): Plugin {
  let isWatching = false;
  let folder: string | undefined;
  return {
    name: 'bundled-source',
    enforce: 'pre',
    configureVitest: ({ vitest }) => void (isWatching = vitest.config.watch),
    resolveId(id, importer) {
      const file = importer && !isWatching ? sourceModule(id, importer) : undefined;
      return file && join((folder ??= bundleWhatTestsImport()), file.replace(/\.ts$/, '.js'));
    },
  };
}
