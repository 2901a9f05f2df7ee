import stringWidth from 'string-width';
import type { Activity, StreamView } from '../jobs/monitor/view.js';
import { redact } from '../src/support/redact.js';
import { plural, printable } from '../src/support/text.js';
import { fit, padding, type Size } from './live-area.js';
import { bar, span } from './progress.js';

const COLOURS = { red: 31, green: 32, yellow: 33, cyan: 36, dim: 2 } as const;
type Colour = keyof typeof COLOURS;
type State = Activity | 'suspect' | 'behind';

/** Those that need attention come first. */
const STATES: Readonly<Record<State, { readonly label: string; readonly colour: Colour }>> = {
  failed: { label: 'failed', colour: 'red' },
  suspect: { label: 'suspect', colour: 'red' },
  retrying: { label: 'retrying', colour: 'yellow' },
  behind: { label: 'behind', colour: 'yellow' },
  resyncing: { label: 'resyncing', colour: 'cyan' },
  copying: { label: 'copying', colour: 'cyan' },
  waitingForSource: { label: 'no source', colour: 'yellow' },
  starting: { label: 'starting', colour: 'dim' },
  following: { label: 'following', colour: 'green' },
  standby: { label: 'standby', colour: 'dim' },
  idle: { label: 'idle', colour: 'dim' },
  done: { label: 'done', colour: 'green' },
  stopped: { label: 'stopped', colour: 'dim' },
};
const BY_URGENCY = Object.keys(STATES) as State[];

/** A busy stream always lags a little. */
export const BEHIND_MS = 10_000;
const GAP = '  ';
/** Names are cut to this before a column is left out. */
const NAME_WIDTH = 20;
const MIN_NAME_WIDTH = 10;
/** Lines of the terminal that are left to the log. */
const LOG_LINES = 4;

interface Column {
  readonly title: string;
  readonly cells: readonly string[];
  readonly isNumber: boolean;
  width: number;
}

function stateOf({ activity, state, lagMs }: StreamView): State {
  if (state === 'suspect' && activity !== 'failed' && activity !== 'resyncing') return 'suspect';
  return activity === 'following' && (lagMs ?? 0) >= BEHIND_MS ? 'behind' : activity;
}

function mostUrgent(streams: readonly StreamView[], count: number): readonly StreamView[] {
  if (streams.length <= count) return streams;
  const rank = (stream: StreamView): number =>
    2 * BY_URGENCY.indexOf(stateOf(stream)) + (stream.rowsPerSecond > 0 ? 0 : 1);
  const lag = ({ lagMs }: StreamView): number => Math.floor((lagMs ?? 0) / BEHIND_MS);
  return [...streams].sort((a, b) => rank(a) - rank(b) || lag(b) - lag(a)).slice(0, count);
}

/** The total is an estimate, so a copy that still runs is never at 100%. */
export function copyText({ ratio, leftMs }: NonNullable<StreamView['copy']>): string {
  return `${Math.min(99, Math.floor(100 * ratio))}%${leftMs === null ? '' : `, ${span(leftMs)} left`}`;
}

function noteOf({ activity, error, copy }: StreamView, barWidth: number): string {
  if (error) return error.reason;
  if (!copy || activity === 'starting') return '';
  return barWidth > 0 ? `${bar(copy.ratio, barWidth)} ${copyText(copy)}` : copyText(copy);
}

function count(value: number): string {
  return (value < 1 ? value : Math.round(value)).toLocaleString('en-US', { maximumFractionDigits: 1 });
}

/** Where the width is short, the least useful goes first: the counts, the bar, the ends of names, the rate. */
function columnsOf(streams: readonly StreamView[], maxWidth: number): Column[] {
  // A minimum width keeps a column from moving at each redraw.
  const column = (title: string, text: (stream: StreamView) => string, minWidth = 0, isNumber = false): Column => {
    const cells = streams.map(text);
    return { title, cells, isNumber, width: Math.max(minWidth, title.length, ...cells.map((c) => stringWidth(c))) };
  };
  const name = column('stream', (stream) => printable(redact(stream.name)));
  const state = column('state', (stream) => STATES[stateOf(stream)].label, 9);
  const rows = column('rows', (stream) => count(stream.rows + stream.rowsInHand), 7, true);
  const deleted = column('deleted', (stream) => count(stream.deleted), 0, true);
  const rate = column('rows/s', (stream) => count(stream.rowsPerSecond), 7, true);
  const lag = column('lag', ({ lagMs }) => (lagMs === null ? '-' : span(lagMs)), 6, true);
  const note = (barWidth: number): Column => column('', (stream) => noteOf(stream, barWidth));
  const layouts: [nameWidth: number, others: Column[]][] = [
    [name.width, [state, rows, deleted, rate, lag, note(20)]],
    [NAME_WIDTH, [state, rows, deleted, rate, lag, note(10)]],
    [NAME_WIDTH, [state, rows, rate, lag, note(10)]],
    [MIN_NAME_WIDTH, [state, rate, lag, note(10)]],
    [MIN_NAME_WIDTH, [state, rate, lag, note(0)]],
    [MIN_NAME_WIDTH, [state, lag, note(0)]],
    [MIN_NAME_WIDTH, [state, lag]],
    [1, [state]],
  ];
  for (const [nameWidth, others] of layouts) {
    const left = others.reduce((rest, { width }) => rest - (width && GAP.length + width), maxWidth);
    if (left >= Math.min(name.width, nameWidth)) return [{ ...name, width: Math.min(name.width, left) }, ...others];
  }
  return [{ ...name, width: maxWidth }];
}

function summaryOf(streams: readonly StreamView[], shown: number): string {
  const states = streams.map(stateOf);
  const counts = BY_URGENCY.filter((state) => states.includes(state)).map(
    (state) => `${count(states.filter((each) => each === state).length)} ${STATES[state].label}`,
  );
  return `${shown > 0 ? `${shown} of ` : ''}${plural(streams.length, 'stream')}: ${counts.join(', ')}`;
}

/** The lines of the live table. If the streams do not all fit, a last line counts them by state. */
export function followTable(streams: readonly StreamView[], size: Size, hasColour: boolean): string[] {
  if (streams.length === 0) return [];
  const paint = (text: string, colour: Colour): string => (hasColour ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m` : text);
  // An empty line and the titles come first.
  const room = size.rows - Math.min(LOG_LINES, Math.floor(size.rows / 4)) - 2;
  const shown = mostUrgent(streams, streams.length <= room ? room : Math.max(0, room - 1));
  const summary = shown.length < streams.length ? [fit(summaryOf(streams, shown.length), size.columns)] : [];
  if (shown.length === 0) return summary;

  const columns = columnsOf(shown, size.columns).filter(({ width }) => width > 0);
  const line = (textOf: (column: Column) => string, stateColour?: Colour): string => {
    const cells = columns.map((column) => {
      const text = fit(textOf(column), column.width);
      const space = padding(text, column.width);
      if (column.isNumber) return space + text;
      return (stateColour && column.title === 'state' ? paint(text, stateColour) : text) + space;
    });
    return cells.join(GAP).trimEnd();
  };
  const titles = line(({ title }) => title);
  const rows = shown.map((stream, index) => line(({ cells }) => cells[index], STATES[stateOf(stream)].colour));
  return ['', paint(titles, 'dim'), ...rows, ...summary];
}
