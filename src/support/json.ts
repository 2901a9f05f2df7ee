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
