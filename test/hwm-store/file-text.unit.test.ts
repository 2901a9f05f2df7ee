import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { FileHWMStore } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { parse, stringify } from 'yaml';
import { SEED } from '../support/arbitraries.js';
import { tempFolder } from '../support/temp-folder.js';
import { changeMark, mark } from './contract.js';

const runs = (usual: number) => ({
  seed: SEED,
  numRuns: Number(process.env.PROPERTY_RUNS ?? usual),
});
const PIECES = [
  ...'01ae_$.:-+ #"\'\\\n\r\t&*!|>[]{},?%@`~é\u00a0\u0085\u2028\ufeff\0😀',
  ...['null', 'True', '0x', '0o', '.inf', '---', ': ', '- ', '  ', '2024-03-01'],
];
const scalars = fc.array(fc.constantFrom(...PIECES), { maxLength: 4 }).map((pieces) => pieces.join(''));

async function emptyStore() {
  const store = new FileHWMStore({ path: await tempFolder() });
  return { store, file: () => join(store.path, readdirSync(store.path)[0]) };
}

describe('the text of a state file', () => {
  it('is byte for byte what the YAML library writes', async () => {
    await fc.assert(
      fc.asyncProperty(fc.array(scalars, { minLength: 3, maxLength: 3 }), async ([value, description, runId]) => {
        const { store, file } = await emptyStore();
        const edge = { floor: value, known: '' };
        const saved = await store.set(mark({ type: 'string', value, description, runId, edge }), undefined);
        const stored = { string: value };
        const [revision, modifiedAt] = [1, saved.modifiedAt.toISOString()];
        const entry = { revision, modifiedAt, kind: 'field', source: 'items', expression: 'v', type: 'string' };
        const ledger = {
          format: 1,
          name: 'a',
          state: 'active',
          revisions: [{ ...entry, value: stored, description, runId }],
          edge: { mark: stored, floor: stored, known: '' },
          lastRevision: 1,
        };
        const options = { lineWidth: 0, blockQuote: false, aliasDuplicateObjects: false };
        expect(readFileSync(file(), 'utf8')).toBe(stringify(ledger, options));
        expect(await store.get('a')).toEqual(saved);
      }),
      runs(75),
    );
  });

  it('means the same with and without a comment, whatever has been typed into it', async () => {
    const { store, file } = await emptyStore();
    await store.set(changeMark({ description: 'by day' }), undefined);
    await store.set(changeMark({ description: 'x', runId: '12' }), 1);
    const lines = readFileSync(file(), 'utf8').split('\n');
    const load = (text: string) => (writeFileSync(file(), text), store.history('a').catch(({ code }) => code));
    const edits = fc.constantFrom<(line: string, typed: string) => string>(
      (line, typed) => line + typed,
      (line, typed) => typed + line,
      (line, typed) => line.replace(/: .*/, () => `: ${typed}`),
      (line, typed) => `${line}\n      ${typed}`,
      (line) => `${line}\n${line}`,
      (line) => line.slice(2),
    );
    const descriptions = lines.flatMap((line, at) => (line.includes('description') ? [at] : []));
    const places = fc.oneof(fc.nat(lines.length - 1), fc.constantFrom(...descriptions));
    await fc.assert(
      fc.asyncProperty(places, edits, scalars, async (at, edit, typed) => {
        const text = lines.map((line, i) => (i === at ? edit(line, typed) : line)).join('\n');
        fc.pre(!text.startsWith('\ufeff'));
        expect(await load(text)).toEqual(await load(`# checked\n${text}`));
      }),
      runs(200),
    );
  });

  it('has the lowest format that holds its history', async () => {
    const { store, file } = await emptyStore();
    const format = () => parse(readFileSync(file(), 'utf8')).format;
    await store.set(changeMark(), undefined);
    await store.reset('a');
    for (let revision = 2; revision <= 100; revision++)
      await store.set(mark(), revision > 2 ? revision - 1 : undefined);
    expect(format()).toBe(2);
    await store.set(mark(), 100);
    expect(format()).toBe(1);
  });
});
