import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../support/package.js';

export interface Snippet {
  readonly page: string;
  /** The page and the line, for messages. */
  readonly place: string;
  readonly kind: string;
  readonly text: string;
}

const FENCE = /^( *)(`{3,}|~{3,})(.*)\n([^]*?)^\1\2 *$/gm;

export const PAGES: string[] = [
  'README.md',
  'CONTRIBUTING.md',
  'bench/README.md',
  ...readdirSync(join(ROOT, 'docs')).flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : [])),
];

const read = (page: string): string => readFileSync(join(ROOT, page), 'utf8');

/** A page without its snippets. */
export const proseOf = (page: string): string => read(page).replace(FENCE, '');

export const SNIPPETS: Snippet[] = PAGES.flatMap((page) =>
  [...read(page).matchAll(FENCE)].map(({ 1: indent, 3: kind, 4: text, index, input }) => ({
    page,
    place: `${page}:${input.slice(0, index).split('\n').length}`,
    kind,
    text: text.replace(new RegExp(`^${indent}`, 'gm'), ''),
  })),
);

/** Throws if there is none, since a test of no snippet would pass in silence. */
export function snippetsOf(kind: string, isWanted: (snippet: Snippet) => boolean = () => true): Snippet[] {
  const snippets = SNIPPETS.filter((snippet) => snippet.kind === kind && isWanted(snippet));
  if (snippets.length === 0) throw new Error(`The manual has no such ${kind} snippet any more. Remove its test.`);
  return snippets;
}

/** The words of each command of a shell script, without quotes, comments and redirections. */
export function commandsIn(script: string): string[][] {
  const commands: string[][] = [[]];
  const tokens = script.replaceAll('\\\n', ' ').match(/#.*|\d?[<>]+&? *\S+|[\n;|&]|(?:'[^']*'|"[^"]*"|[^\s;|&'"])+/g);
  for (const token of tokens ?? []) {
    if (/^[\n;|&]/.test(token)) commands.push([]);
    else if (!/^(#|\d?[<>])/.test(token)) commands.at(-1)!.push(token.replace(/'([^']*)'|"([^"]*)"/g, '$1$2'));
  }
  return commands.filter((words) => words.length > 0);
}
