import type { Ratio } from './report.js';

const [WIDTH, ROW, LABELS, TOP] = [860, 24, 430, 44];

/** An SVG with a bar for each median, a line for its spread, and a tick for its target. */
export function chart(ratios: readonly Ratio[]): string {
  const unit = (WIDTH - LABELS - 60) / Math.max(...ratios.map(({ highest, target = 0 }) => Math.max(highest, target)));
  const x = (value: number): string => (LABELS + value * unit).toFixed(1);
  const rows = ratios.map(({ scenario, contender, against, median, lowest, highest, target = 0 }, i) => {
    const y = TOP + i * ROW;
    return [
      `<text x="${LABELS - 8}" y="${y + 13}" text-anchor="end">${scenario}: ${contender} against ${against}</text>`,
      `<rect x="${LABELS}" y="${y}" width="${(median * unit).toFixed(1)}" height="17" fill="${median < target ? '#e69f00' : '#56b4e9'}"/>`,
      `<path d="M${x(lowest)} ${y + 8.5}H${x(highest)}" stroke="#555"/>`,
      `<path d="M${x(target)} ${y - 2}v21" stroke="#000" stroke-width="2"/>`,
      `<text x="${x(Math.max(highest, target))}" dx="6" y="${y + 13}">${median.toFixed(1)}×</text>`,
    ].join('');
  });
  const height = TOP + ratios.length * ROW + 8;
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12">
<rect width="${WIDTH}" height="${height}" fill="#fff"/>
<text x="10" y="22" font-size="14">Times as fast. Bar: median, orange if below its target. Line: lowest to highest round. Tick: target.</text>
${rows.join('\n')}
</svg>
`;
}
