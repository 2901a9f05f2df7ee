import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import type { Profile } from './profile.js';
import type { ByServer } from './server-cpu.js';

export interface Setting {
  readonly scenario: string;
  readonly uri: string;
  readonly postgresUri: string | undefined;
  readonly s3: object | undefined;
  readonly size: number;
  readonly folder: string;
  readonly pids: ByServer;
}

export type Task =
  | (Setting & { readonly kind: 'load' })
  | (Setting & {
      readonly kind: 'trial';
      readonly contender: string;
      readonly thorough: boolean;
      readonly profiles: boolean;
    });

export interface Sample {
  readonly seconds: number;
  /** Peak resident memory of the whole process. */
  readonly peakMB: number;
  readonly outputMB?: number;
  readonly cpuSeconds: ByServer;
  /** Whether those are for the whole trial, since the contender has timed itself. */
  readonly isCpuOfTrial: boolean;
  readonly digest: string;
  readonly profile?: Profile;
}

/** Runs a task in a new process, so that it inherits no heap and no warm code. */
export async function inChild(task: Task): Promise<string> {
  const child = fileURLToPath(new URL('child.js', import.meta.url));
  return (await promisify(execFile)(process.execPath, [child, JSON.stringify(task)])).stdout;
}
