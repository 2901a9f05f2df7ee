// A child program's side of `startProgram()`.
import { readSync, writeSync } from 'node:fs';

/** Not stdin, which Node makes non-blocking as soon as anything touches `process.stdin`. */
const RESUME_PIPE = 3;

export function input<Input>(): Input {
  return JSON.parse(process.argv[2]);
}

export function report(message: unknown): void {
  writeSync(1, `${JSON.stringify(message)}\n`);
}

/** Reports, then blocks the event loop until the parent resumes the program. Exits if the parent is gone. */
export function pause(message: unknown): void {
  report(message);
  if (readSync(RESUME_PIPE, Buffer.alloc(1)) === 0) process.exit(1);
}
