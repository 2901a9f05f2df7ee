import { constants } from 'node:os';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/**
 * Runs `cleanUp` when the process ends, by a signal too, and gives a function that cancels this.
 * `cleanUp` must be synchronous: vitest, for one, answers Ctrl-C with `process.exit()`.
 */
export function onExit(cleanUp: () => void): () => void {
  const exit = (signal: NodeJS.Signals): never => process.exit(128 + constants.signals[signal]);
  process.on('exit', cleanUp);
  for (const signal of SIGNALS) process.on(signal, exit);
  return () => {
    process.off('exit', cleanUp);
    for (const signal of SIGNALS) process.off(signal, exit);
  };
}
