import { lineAndColumn } from './text.js';

/** Whether more text could still make this valid JSON. */
function isValidStart(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch (error) {
    const { message } = error as Error;
    return message.includes('end of JSON input') || Number(/at position (\d+)/.exec(message)?.[1]) >= text.length;
  }
}

/** JSON.parse, with a line and column in its error. V8 gives a place for only some errors, so it is found by halving. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (cause) {
    let [valid, broken] = [0, text.length + 1];
    while (broken - valid > 1) {
      const middle = (valid + broken) >> 1;
      if (isValidStart(text.slice(0, middle))) valid = middle;
      else broken = middle;
    }
    const found = valid < text.length ? JSON.stringify(text[valid]) : 'end';
    throw new SyntaxError(`unexpected ${found} at ${lineAndColumn(text, valid)}`, { cause });
  }
}

const STRING = String.raw`"[^"\\\n]*(?:\\.[^"\\\n]*)*"?`;
const STRING_OR_COMMENT = new RegExp(String.raw`${STRING}|//.*|/\*[^]*?(?:\*/|$)`, 'g');
const STRING_OR_LAST_COMMA = new RegExp(String.raw`${STRING}|[[{]\s*,|,(?=\s*[\]}])`, 'g');

/** Spaces in place of a text, so that what follows keeps its line and column. */
export function blanked(text: string): string {
  return text.replace(/[^\n]/g, ' ');
}

/** Blanks the comments in JSON. One that never ends stays, for the parser to refuse. */
export function withoutComments(text: string): string {
  const isComment = (part: string): boolean => part.startsWith('//') || (part.startsWith('/*') && part.endsWith('*/'));
  return text.replace(STRING_OR_COMMENT, (part) => (isComment(part) ? blanked(part) : part));
}

/** Like `parseJson`, for a file that people edit: it may have comments and trailing commas. */
export function parseEditedJson(text: string): unknown {
  return parseJson(withoutComments(text).replace(STRING_OR_LAST_COMMA, (part) => (part === ',' ? ' ' : part)));
}

/** The text inside a Markdown fence, as it is copied from a chat or a wiki. Any other text stays as it is. */
export function withoutFence(text: string): string {
  const opening = /^\s*(`{3,}|~{3,})[ \t\w+-]*\r?\n/.exec(text);
  const trimmed = text.trimEnd();
  if (!opening || !trimmed.endsWith(opening[1])) return text;
  return blanked(opening[0]) + trimmed.slice(opening[0].length, -opening[1].length);
}
