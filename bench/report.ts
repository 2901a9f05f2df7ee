import type { Comparison } from './scenario.js';
import type { Sample } from './task.js';

export type Samples = ReadonlyMap<string, readonly Sample[]>;

export interface Spread {
  readonly median: number;
  readonly lowest: number;
  readonly highest: number;
}

export interface Ratio extends Spread {
  readonly scenario: string;
  readonly contender: string;
  readonly against: string;
  readonly target: number | undefined;
}

function spreadOf(values: readonly number[]): Spread {
  const sorted = values.toSorted((a, b) => a - b);
  const last = sorted.length - 1;
  return {
    median: (sorted[Math.floor(last / 2)] + sorted[Math.ceil(last / 2)]) / 2,
    lowest: sorted[0],
    highest: sorted[last],
  };
}

/** Ratios are taken within a round, where both sides met the same machine. */
export function ratiosOf(
  scenario: string,
  comparisons: readonly Comparison[],
  samples: Samples,
  ofServerCpu: boolean = false,
): Ratio[] {
  const costOf = ({ seconds, cpuSeconds }: Sample): number => (ofServerCpu ? cpuSeconds.mongod : seconds);
  return comparisons
    .filter(([contender, against]) => samples.has(contender) && samples.has(against))
    .map(([contender, against, target]) => {
      const spread = spreadOf(
        samples.get(contender)!.map((sample, round) => costOf(samples.get(against)![round]) / costOf(sample)),
      );
      return { scenario: ofServerCpu ? `${scenario} (mongod CPU)` : scenario, contender, against, target, ...spread };
    });
}

function text({ median, lowest, highest }: Spread): string {
  const digits = median >= 10 ? 1 : median >= 0.1 ? 2 : 3;
  return `${median.toFixed(digits)} (${lowest.toFixed(digits)} to ${highest.toFixed(digits)})`;
}

function table(header: readonly string[], rows: readonly (readonly string[])[]): string {
  const widths = header.map((_, column) => Math.max(...[header, ...rows].map((row) => row[column].length)));
  return [header, widths.map((width) => '-'.repeat(width)), ...rows]
    .map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`)
    .join('\n');
}

export function timesTable(samples: Samples): string {
  const all = [...samples.values()].flat();
  const servers = Object.keys(all[0].cpuSeconds);
  const rows = [...samples].map(([name, own]) => [
    name,
    text(spreadOf(own.map(({ seconds }) => seconds))),
    ...servers.map(
      (server) => text(spreadOf(own.map(({ cpuSeconds }) => cpuSeconds[server]))) + (own[0].isCpuOfTrial ? ' *' : ''),
    ),
    Math.max(...own.map(({ peakMB }) => peakMB)).toFixed(0),
    own.at(-1)!.outputMB?.toFixed(1) ?? '',
  ]);
  const header = [
    'Contender',
    'Seconds',
    ...servers.map((server) => `${server} CPU seconds`),
    'Peak MB',
    ...(rows.some((row) => row.at(-1)) ? ['Output MB'] : []),
  ];
  const hasNote = servers.length > 0 && all.some(({ isCpuOfTrial }) => isCpuOfTrial);
  const note = hasNote
    ? '\n\n* For the whole trial with its preparation and checks, since this contender times itself.'
    : '';
  return (
    table(
      header,
      rows.map((row) => row.slice(0, header.length)),
    ) + note
  );
}

/** For each comparison with a floor, the CPU seconds of the client and the servers together. Empty if there is none. */
export function floorTables(comparisons: readonly Comparison[], samples: Samples): string[] {
  const totalsOf = (name: string): number[] =>
    samples.get(name)!.map(({ cpuSeconds }) => Object.values(cpuSeconds).reduce((sum, seconds) => sum + seconds, 0));
  const rows = comparisons
    .filter(([contender, against]) => /\bfloor\b/.test(against) && samples.has(contender) && samples.has(against))
    .map(([contender, against]) => ({ contender, against, own: totalsOf(contender), floor: totalsOf(against) }))
    .filter(({ floor }) => floor.every((seconds) => seconds > 0))
    .map(({ contender, against, own, floor }) => [
      contender,
      text(spreadOf(own)),
      against,
      text(spreadOf(floor)),
      text(spreadOf(own.map((seconds, round) => seconds / floor[round]))),
    ]);
  const header = ['Contender', 'CPU seconds, client and servers', 'Against', 'Its CPU seconds', 'Times the CPU'];
  return rows.length > 0 ? [table(header, rows)] : [];
}

export function profileTables(samples: Samples): string[] {
  return [...samples].flatMap(([name, own]) => {
    const rows = own.at(-1)!.profile?.map(([where, milliseconds]) => [where, milliseconds.toFixed(0)]);
    return rows ? [table([`Main thread of ${name}`, 'ms'], rows)] : [];
  });
}

export function ratiosTable(ratios: readonly Ratio[]): string {
  const verdict = ({ target, median }: Ratio): string =>
    target === undefined ? '' : `${target}${median < target ? ', missed' : ''}`;
  return table(
    ['Scenario', 'Contender', 'Against', 'Times as fast', 'Target'],
    ratios.map((ratio) => [ratio.scenario, ratio.contender, ratio.against, text(ratio), verdict(ratio)]),
  );
}
