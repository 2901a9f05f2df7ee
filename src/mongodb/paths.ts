import { ConfigError } from '../support/errors.js';
import { quote } from '../support/text.js';

/** Whether a query or an update takes this name for a field, and for nothing more. */
export function isPlainName(name: string): boolean {
  return name !== '' && !name.startsWith('$') && !/[.\0]/.test(name);
}

export function checkPath(path: string, subject: string): void {
  if (!path.split('.').every(isPlainName)) {
    throw new ConfigError(
      `${subject} ${quote(path)} is not a field or a dotted path that a query can name. Choose a field whose name neither starts with "$" nor holds a dot.`,
    );
  }
}

/** Filters for an array at each step of a path. A range matches an array when it matches any element. */
export function arrayClauses(path: string): Record<string, unknown>[] {
  return path.split('.').map((_, i, steps) => ({ [steps.slice(0, i + 1).join('.')]: { $type: 'array' } }));
}
