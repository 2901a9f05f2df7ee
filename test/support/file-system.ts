import fs from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import { onTestFinished } from 'vitest';

/** Replaces functions of `node:fs/promises` for every module, until the running test ends. */
export function replaceFileCalls(calls: Partial<typeof fs>): void {
  const real = Object.fromEntries(Object.entries(fs).filter(([name]) => name in calls));
  const use = (these: object): void => {
    Object.assign(fs, these);
    syncBuiltinESMExports();
  };
  use(calls);
  onTestFinished(() => use(real));
}
