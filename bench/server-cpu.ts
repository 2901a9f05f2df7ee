import { existsSync, readdirSync, readFileSync } from 'node:fs';

/** A number for each server, by the name of its program. CPU seconds also have `client`, for the contender. */
export type ByServer = Readonly<Record<string, number>>;

/** Linux reports these times in hundredths of a second, whatever its own tick is. */
const TICKS_PER_SECOND = 100;

function statOf(pid: number): { pid: number; parent: number; ticks: number }[] {
  try {
    const text = readFileSync(`/proc/${pid}/stat`, 'utf8');
    const fields = text
      .slice(text.lastIndexOf(')') + 2)
      .split(' ')
      .map(Number);
    // User and system time: its own, and that of its children that have ended.
    return [{ pid, parent: fields[1], ticks: fields[11] + fields[12] + fields[13] + fields[14] }];
  } catch {
    return [];
  }
}

/** The CPU seconds so far of each server with its children. Empty where there is no /proc. */
function cpuSecondsOf(pids: ByServer): ByServer {
  if (!existsSync('/proc/self/stat')) return {};
  const all = readdirSync('/proc').map(Number).filter(Number.isInteger).flatMap(statOf);
  const secondsOf = (root: number): number =>
    all.reduce((sum, { pid, parent, ticks }) => sum + (pid === root || parent === root ? ticks : 0), 0) /
    TICKS_PER_SECOND;
  return Object.fromEntries(Object.entries(pids).map(([name, pid]) => [name, secondsOf(pid)]));
}

/** Gives the call that tells how many CPU seconds each server has used since now. */
export function startCpuClock(pids: ByServer): () => ByServer {
  const before = cpuSecondsOf(pids);
  return () => Object.fromEntries(Object.entries(cpuSecondsOf(pids)).map(([name, now]) => [name, now - before[name]]));
}
