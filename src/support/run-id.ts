import { randomBytes } from 'node:crypto';

/** Hexadecimal, and in the order of time. */
export function newRunId(): string {
  return Date.now().toString(16).padStart(12, '0') + randomBytes(6).toString('hex');
}
