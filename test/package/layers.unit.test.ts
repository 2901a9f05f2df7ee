import { join } from 'node:path';
import { ESLint } from 'eslint';
import { describe, expect, it } from 'vitest';
import { ROOT } from '../support/package.js';

const eslint = new ESLint({ cwd: ROOT, ruleFilter: ({ ruleId }) => ruleId.startsWith('tidemark/') });

/** What the project's own configuration says of `text`, if it stood in `file`. */
async function faultsOf(file: string, text: string): Promise<string[]> {
  const [{ messages }] = await eslint.lintText(text, { filePath: join(ROOT, file) });
  return messages.map(({ messageId, message }) => messageId ?? message);
}

function importing(file: string, module: string): Promise<string[]> {
  return faultsOf(file, `import type { A } from '${'../'.repeat(file.split('/').length - 1)}${module}.js';`);
}

describe('lint', () => {
  it.each([
    'src/mongodb/connection',
    'src/partition/plan',
    'src/reader/scan',
    'src/block/scope',
    'src/changes/feed',
    'src/hwm/window',
    'src/batch/data-frame',
    'src/targets/driver/write',
    'src/targets/target',
  ])("lets no destination but MongoDB's import %s", async (module) => {
    for (const folder of ['postgres', 'postgres/compare', 'files', 'files/formats', 'future'])
      expect(await importing(`src/targets/${folder}/new.ts`, module)).toEqual(['sourceCode']);
    expect(await importing('src/targets/mongodb/new.ts', module)).toEqual([]);
  });

  it('lets a destination import batches and schemas, but no other destination', async () => {
    expect(await importing('src/targets/files/new.ts', 'src/batch/record-batch')).toEqual([]);
    expect(await importing('src/targets/files/new.ts', 'src/schema/schema')).toEqual([]);
    expect(await importing('src/targets/files/new.ts', 'src/targets/postgres/plan')).toEqual(['otherDestination']);
    expect(await importing('src/targets/files/connector.ts', 'src/targets/postgres/plan')).toEqual([
      'otherDestination',
    ]);
  });

  it.each(['jobs/new.ts', 'jobs/init/new.ts', 'cli/new.ts', 'src/verify/new.ts'])(
    'lets %s import no destination',
    async (file) => {
      for (const folder of ['mongodb', 'postgres', 'files', 'files/storage', 'future'])
        expect(await importing(file, `src/targets/${folder}/index`)).toEqual(['destination']);
      expect(await importing(file, 'src/databases/file-writer')).toEqual(['destination']);
      expect(await importing(file, 'src/targets/options')).toEqual([]);
      expect(await importing(file, 'src/targets/driver/write')).toEqual([]);
    },
  );

  it('keeps imports to earlier layers, and strategies from all targets', async () => {
    expect(await importing('src/schema/new.ts', 'src/reader/scan')).toEqual(['layer']);
    expect(await importing('strategies/new.ts', 'src/targets/options')).toEqual(['layer']);
    expect(await faultsOf('cli/new.ts', "import { t } from 'tidemark';")).toEqual(['layer']);
  });

  it('wants a place for a new folder, unless it is a destination', async () => {
    expect(await faultsOf('src/future/new.ts', '')).toEqual(['unplaced']);
    expect(await faultsOf('src/targets/future/new.ts', '')).toEqual([]);
  });

  it.each([
    "import { a } from 'PATH';",
    "import type { A } from 'PATH';",
    "import 'PATH';",
    "export { a } from 'PATH';",
    "export * from 'PATH';",
    "await import('PATH');",
    'await import(`PATH`);',
    "type A = import('PATH').A;",
  ])('sees a forbidden import and a cycle in %s', async (form) => {
    const to = (path: string) => form.replace('PATH', path);
    expect(await faultsOf('jobs/new.ts', to('../src/targets/files/hive.js'))).toEqual(['destination']);
    // options.ts imports errors.ts.
    expect(await faultsOf('src/support/errors.ts', to('./options.js'))).toEqual(['cycle']);
    expect(await faultsOf('src/support/new.ts', to('./options.js'))).toEqual([]);
  });

  it('finds a cycle that leads through other files', async () => {
    // The first imports the builders of types, which import the second.
    const text = "import type { A } from './make-builder.js';";
    expect(await faultsOf('src/codec/resized.ts', text)).toEqual(['cycle']);
  });
});
