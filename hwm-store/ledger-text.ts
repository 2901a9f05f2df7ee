// The YAML library needs tens of milliseconds for a full ledger, and a follower saves several times a second. These two
// know the one layout that the library gives a ledger, and leave all that is unusual to it.
import type * as Yaml from 'yaml';
import type { Ledger } from './ledger.js';

export const READING = { schema: 'failsafe', logLevel: 'error' } as const;
const WRITING = { lineWidth: 0, blockQuote: false, aliasDuplicateObjects: false };

/** Text in which YAML finds no syntax, as in names, times and ids. */
const WORD = /^[\w$](?:[\w$.:-]*[\w$])?$/;
const KEYWORD = /^(?:null|true|false)$/i;
const NUMBER = /^-?\d+(?:\.\d+)?$/;
const QUOTED_WORD = /^"[\w.+-]*"$/;
const LINE = /^((?: {2})*)(- )?([a-zA-Z]+):(?: ([^\s&*!|>[{#].*))?$/;

class Unusual extends Error {}

function remembering(convert: (text: string) => string): (text: string) => string {
  const known = new Map<string, string>();
  return (text) => known.get(text) ?? known.set(text, convert(text)).get(text)!;
}

/** Byte for byte what the library writes. */
export function printLedger(ledger: Ledger, yaml: typeof Yaml): string {
  const byLibrary = remembering((text) => {
    if (text.includes('\n')) throw new Unusual();
    return yaml.stringify({ k: text }, WRITING).slice('k: '.length, -1);
  });
  const scalar = (text: string): string => {
    if (WORD.test(text) && Number.isNaN(Number(text)) && !KEYWORD.test(text)) return text;
    return NUMBER.test(text) ? `"${text}"` : byLibrary(text);
  };
  const mapping = (fields: object, indent: string, firstIndent: string = indent): string => {
    let text = '';
    for (const [key, value] of Object.entries(fields)) {
      text += `${text ? indent : firstIndent}${key}:`;
      if (typeof value === 'string') text += ` ${scalar(value)}\n`;
      else if (typeof value === 'number') text += ` ${value}\n`;
      else if (!Array.isArray(value)) text += `\n${mapping(value, `${indent}  `)}`;
      else text += `\n${value.map((item) => mapping(item, `${indent}    `, `${indent}  - `)).join('')}`;
    }
    return text;
  };
  try {
    return mapping(ledger, '');
  } catch (error) {
    if (error instanceof Unusual) return yaml.stringify(ledger, WRITING);
    throw error;
  }
}

/** What the library would read, or undefined unless the text is laid out as `printLedger` does it. */
export function parseAsPrinted(text: string, yaml: typeof Yaml): object | undefined {
  const byLibrary = remembering((written) => yaml.parse(`k: ${written}\n`, READING).k);
  const scalar = (written: string): string => {
    if (WORD.test(written)) return written;
    return QUOTED_WORD.test(written) ? written.slice(1, -1) : byLibrary(written);
  };
  const lines = text.split('\n');
  if (lines.pop() !== '') return undefined;
  let at = 0;
  let line = LINE.exec(lines[at] ?? '');
  const isItem = (indent: number): boolean => line?.[2] !== undefined && line[1].length === indent;
  const mapping = (indent: number, startsItem: boolean): object => {
    const fields: Record<string, unknown> = {};
    if (!startsItem && (line?.[1].length !== indent || line[2])) throw new Unusual();
    do {
      const [, , , key, written] = line!;
      if (Object.hasOwn(fields, key)) throw new Unusual();
      line = LINE.exec(lines[++at] ?? '');
      if (written !== undefined) fields[key] = scalar(written);
      else fields[key] = isItem(indent + 2) ? sequence(indent + 2) : mapping(indent + 2, false);
    } while (line?.[1].length === indent && !line[2]);
    return fields;
  };
  const sequence = (indent: number): object[] => {
    const items: object[] = [];
    while (isItem(indent)) items.push(mapping(indent + 2, true));
    return items;
  };
  try {
    const fields = mapping(0, false);
    return at === lines.length ? fields : undefined;
  } catch {
    // The library reads the whole text next, and names the place of any fault.
    return undefined;
  }
}
