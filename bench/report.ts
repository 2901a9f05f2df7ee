import type { Sample } from './task.js';

/** A Markdown table, ready for the docs. The first contender is the baseline. */
export function report(samples: ReadonlyMap<string, readonly Sample[]>): string {
  const [baseline] = samples.values();
  const header = ['Contender', 'Seconds', 'Times as fast', 'Peak MB'];
  const rows = [...samples].map(([name, own]) => [
    name,
    spread(
      own.map((sample) => sample.seconds),
      2,
    ),
    // Ratios are taken within a round, where both sides met the same machine.
    own === baseline
      ? '1'
      : spread(
          own.map((sample, round) => baseline[round].seconds / sample.seconds),
          1,
        ),
    Math.max(...own.map((sample) => sample.peakMB)).toFixed(0),
  ]);
  const widths = header.map((_, column) => Math.max(...[header, ...rows].map((row) => row[column].length)));
  return [header, widths.map((width) => '-'.repeat(width)), ...rows]
    .map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`)
    .join('\n');
}

function spread(values: readonly number[], digits: number): string {
  const sorted = values.toSorted((a, b) => a - b);
  const last = sorted.length - 1;
  const median = (sorted[Math.floor(last / 2)] + sorted[Math.ceil(last / 2)]) / 2;
  return `${median.toFixed(digits)} (${sorted[0].toFixed(digits)} to ${sorted[last].toFixed(digits)})`;
}
