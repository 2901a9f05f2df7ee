import { inspect } from 'node:util';
import { distance } from 'fastest-levenshtein';
import { redact } from './redact.js';

const MAX_QUOTE = 80;

/** Escapes control and direction characters, so that users' data cannot drive a terminal. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Cuts a text for a message. A connection string that was passed in the wrong place loses its password first. */
export function shorten(whole: string, longest: number = MAX_QUOTE): string {
  const text = redact(whole.slice(0, longest + 2000));
  return text.length > longest ? `${text.slice(0, longest)}…` : text;
}

export function quote(text: string): string {
  return printable(JSON.stringify(shorten(text, 2 * MAX_QUOTE)));
}

/** Any value on one short line, for a message. */
export function show(value: unknown): string {
  if (typeof value === 'string') return quote(shorten(value));
  if (typeof value === 'bigint') return String(value);
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? 'Invalid Date' : value.toISOString();
  const bsonClass = (value as { _bsontype?: unknown } | null | undefined)?._bsontype;
  if (['ObjectId', 'Int32', 'Double', 'Long', 'Decimal128'].includes(bsonClass as string)) return String(value);
  return printable(shorten(inspect(value, { depth: 2, breakLength: Infinity, maxArrayLength: 10 })));
}

export function messageOf(error: unknown): string {
  return printable(
    shorten(error instanceof Error ? error.message : String(error), 1000).replace(/\s*\n\s*/g, ' '),
  ).replace(/\.$/, '');
}

/** The known name that a misspelt one may stand for. */
export function nearestTo(name: string, known: readonly string[]): string | undefined {
  const typed = name.slice(0, 200).toLowerCase();
  const letters = (text: string): string => [...text].sort().join('');
  let [nearest, least]: [string | undefined, number] = [undefined, Math.floor(Math.max(2, typed.length / 3)) + 1];
  for (const candidate of known) {
    const folded = candidate.slice(0, 400).toLowerCase();
    // Two swapped letters count as two edits, and are still likelier than any other two.
    const edits = distance(typed, folded) + (letters(typed) === letters(folded) ? 0 : 0.5);
    if (edits < least && edits < Math.max(typed.length, folded.length)) [nearest, least] = [candidate, edits];
  }
  return nearest;
}

/** A sentence that offers the nearest known name, or lists them all when none is near. */
export function suggest(name: string, known: readonly string[]): string {
  if (known.length === 0) return 'There are none to choose from.';
  const nearest = nearestTo(name, known);
  return nearest === undefined
    ? `Choose from: ${printable(shorten(known.join(', '), 400))}.`
    : `Did you mean ${quote(nearest)}?`;
}

export function plural(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

/** The first few items, and how many more there are. */
export function listOf(items: readonly string[], max: number): string {
  return items.slice(0, max).join(', ') + (items.length > max ? ` and ${items.length - max} more` : '');
}

export function lineAndColumn(text: string, offset: number): string {
  const lines = text.slice(0, offset).split(/\r\n?|\n/);
  return `line ${lines.length}, column ${lines.at(-1)!.length + 1}`;
}
