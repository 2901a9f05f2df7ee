/**
 * The function that `source` spells, with the entries of `scope` as variables. Undefined in a process that forbids code
 * from strings. A source holds only our own text and numbers, never a user's text.
 */
export function evaluate<Made>(source: string, scope: Readonly<Record<string, unknown>>): Made | undefined {
  try {
    return new Function(...Object.keys(scope), `'use strict'; return ${source}`)(...Object.values(scope));
  } catch (error) {
    if (error instanceof EvalError) return undefined;
    throw error;
  }
}
