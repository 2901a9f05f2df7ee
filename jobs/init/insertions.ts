import type { Node, YAMLSeq } from 'yaml';

/** An update only inserts text, so whatever the user wrote stays as it is. */
export interface Insertion {
  readonly at: number;
  readonly text: string;
  /** The end of the text that it replaces, if any. */
  readonly until?: number;
}

export function withInsertions(text: string, insertions: readonly Insertion[]): string {
  const sorted = insertions.toSorted((a, b) => a.at - b.at);
  const endOf = (insertion: Insertion | undefined): number => insertion?.until ?? insertion?.at ?? 0;
  const parts = sorted.map((insertion, i) => text.slice(endOf(sorted[i - 1]), insertion.at) + insertion.text);
  return parts.join('') + text.slice(endOf(sorted.at(-1)));
}

/** The white space at the start of the line that holds this offset. */
export function indentAt(text: string, offset: number): string {
  return /^[ \t]*/.exec(text.slice(text.lastIndexOf('\n', offset - 1) + 1, offset))![0];
}

/** Adds items to a list in [ ], each on a line of its own. `bare` is the text that was parsed. */
export function appending(
  text: string,
  bare: string,
  list: YAMLSeq,
  items: readonly string[],
  indent: string,
): Insertion[] {
  const last = (list.items.at(-1) as Node | undefined)?.range![1];
  const close = list.range![1] - 1;
  const needsComma = last !== undefined && !bare.slice(last, close).replace(/#.*/g, '').includes(',');
  const at = text.slice(0, close).trimEnd().length;
  return [
    ...(needsComma ? [{ at: last, text: ',' }] : []),
    { at, text: items.map((item) => `\n${indent}${item}`).join(',') },
  ];
}
