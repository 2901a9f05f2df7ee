const STYLE = /* css */ `
:root { color-scheme: light dark; --back: #f5f6f8; --card: #fff; --line: #e1e4e9; --text: #1b2028; --muted: #5d6673;
  --good: #17753c; --busy: #1b5fc7; --warn: #935c00; --bad: #c4242b; }
@media (prefers-color-scheme: dark) {
  :root { --back: #0f1217; --card: #181c23; --line: #2a303a; --text: #e5e9ef; --muted: #98a2b0;
    --good: #56c982; --busy: #74aeff; --warn: #e8b44c; --bad: #ff8182; }
}
.good { --tone: var(--good); } .busy { --tone: var(--busy); } .warn { --tone: var(--warn); }
.bad { --tone: var(--bad); } .quiet { --tone: var(--muted); }
* { box-sizing: border-box; }
[hidden] { display: none !important; }
body { max-width: 72rem; margin: 0 auto; padding: 1rem; background: var(--back); color: var(--text);
  font: 14px/1.4 system-ui, sans-serif; font-variant-numeric: tabular-nums; }
nav { display: flex; gap: 1rem; align-items: baseline; color: var(--muted); }
nav b { color: var(--text); font-size: 1rem; } nav span { flex: 1; } a { color: inherit; }
header { margin: .75rem 0; padding: 1rem 1.25rem; border-radius: 8px; border-left: 6px solid var(--tone);
  background: color-mix(in srgb, var(--tone) 11%, var(--card)); }
h1 { margin: 0 0 .2rem; font-size: 1.4rem; color: var(--tone); } p { margin: 0; }
input { width: 100%; margin-bottom: .75rem; padding: .5rem 1rem; font: inherit; font-size: 1rem; color: inherit;
  background: var(--card); border: 1px solid var(--line); border-radius: 8px; }
table { display: block; background: var(--card); border: 1px solid var(--line); border-radius: 8px; }
table.stale { filter: grayscale(1); opacity: .6; }
thead, tbody { display: block; }
thead { position: sticky; top: 0; z-index: 1; background: var(--card); border-radius: 8px 8px 0 0; }
tr { display: grid; grid-template-columns: minmax(0, 1fr) 7.5rem 6.5rem 4.5rem 5.5rem 15rem; gap: 0 1rem;
  align-items: center; padding: .45rem 1rem; }
tbody tr { border-top: 1px solid var(--line); content-visibility: auto; contain-intrinsic-height: auto 24px; }
tbody .bad, tbody .warn { background: color-mix(in srgb, var(--tone) 6%, var(--card)); }
th, td { padding: 0; text-align: left; overflow-wrap: anywhere; }
thead th, small { color: var(--muted); font-size: 12px; font-weight: 400; }
.name { font-weight: 600; } .number { text-align: right; white-space: nowrap; }
.state, progress { color: var(--tone); accent-color: var(--tone); font-weight: 600; }
.state::before { content: ''; display: inline-block; width: 8px; height: 8px; margin-right: 6px; border-radius: 50%;
  background: currentColor; }
progress { appearance: none; display: block; width: 100%; max-width: 28rem; height: 6px; margin: 4px 0; border: 0; border-radius: 3px;
  overflow: hidden; background: var(--line); }
::-webkit-progress-bar { background: none; } ::-webkit-progress-value { background: var(--tone); }
::-moz-progress-bar { background: var(--tone); }
.details { grid-column: 1 / -1; color: var(--muted); font-size: 13px; }
.bad .details, .warn .details { color: var(--text); }
.chart { display: grid; grid-template-columns: minmax(0, 1fr) 5.5rem; gap: .5rem; align-items: center; }
svg { width: 100%; height: 24px; overflow: visible; border-bottom: 1px solid var(--line); }
path { fill: none; stroke: var(--tone); stroke-width: 1.5; stroke-linecap: round; stroke-linejoin: round;
  vector-effect: non-scaling-stroke; }
@media (max-width: 52rem) {
  body { padding: .75rem; } header { padding: .75rem; } h1 { font-size: 1.1rem; }
  thead, nav a, .number:empty::after { display: none; }
  tr { grid-template-columns: 1fr 1fr 7.5rem; gap: .15rem .5rem; padding: .6rem .75rem; }
  tbody tr:first-child { border: 0; }
  .name { grid-column: span 2; } .state { text-align: right; } .chart { grid-column: 1 / -1; }
  .chart small { text-align: right; } .number:not(.lag) { text-align: left; }
  .number::after { content: ' ' attr(data-unit); color: var(--muted); font-size: 12px; }
}`;

// Whatever comes from the process is set as `textContent`, so that a collection's name stays text.
const SCRIPT = /* js */ `
const POLL_MS = 2000, TIMEOUT_MS = 5000, HISTORY_MS = 600000, LAGGING_MS = 60000;
// Control characters, and those that would turn a name around.
const HIDDEN = /[\\p{Cc}\\p{Bidi_Control}]/gu;
const TONES = ['bad', 'warn', 'busy', 'good', 'quiet'];
const ACTIVITIES = {
  idle: ['Idle', 'good'], starting: ['Starting', 'busy'], waitingForSource: ['No source yet', 'quiet'],
  copying: ['Copying', 'busy'], following: ['Following', 'good'], standby: ['Standing by', 'quiet'],
  resyncing: ['Resyncing', 'busy'],
  retrying: ['Retrying', 'warn'], failed: ['Failed', 'bad'], done: ['Done', 'good'], stopped: ['Stopped', 'warn'],
};
const $ = (selector, parent = document) => parent.querySelector(selector);
const numbers = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const count = (n, noun) => numbers.format(n) + ' ' + noun + (n === 1 ? '' : 's');
const rate = (n) => (n > 0 && n < 1 ? '<1' : numbers.format(n));
const rows = new Map();
let answeredAt;

function duration(ms) {
  const [size, unit] = [[864e5, 'd'], [36e5, 'h'], [6e4, 'min']].find(([size]) => ms >= 2 * size) ?? [1000, 's'];
  return Math.round(ms / size) + ' ' + unit;
}

function setText(element, text) {
  // Writing the same text again would end the reader's selection.
  if (element.textContent !== text) element.textContent = text;
}

/** A label and a tone, for the worst that holds. */
function stateOf(stream) {
  if (stream.state === 'lost') return ['Position lost', 'bad'];
  if (stream.error) return stream.activity === 'retrying' ? ACTIVITIES.retrying : ACTIVITIES.failed;
  if (stream.verified?.wrong > 0) return ['Wrong rows', 'bad'];
  if (!stream.ok) return stream.state === 'suspect' ? ['Suspect', 'bad'] : ACTIVITIES.failed;
  if (stream.activity === 'following' && stream.lagMs > LAGGING_MS) return ['Lagging', 'warn'];
  return ACTIVITIES[stream.activity];
}

function detailsOf(stream) {
  const { copy, error, verified } = stream;
  const since = (time) => duration(Math.max(0, answeredAt - Date.parse(time)));
  return [
    error ? error.reason + ', for ' + since(error.at) + '. The log has the cause and the remedy.' : stream.problem,
    copy && Math.floor(copy.ratio * 100) + '% of about ' + count(copy.total, 'row'),
    copy?.leftMs && duration(copy.leftMs) + ' left',
    stream.rescuedRows && count(stream.rescuedRows, 'row') + ' rescued',
    verified && 'Verified ' + since(verified.at) + ' ago: ' + count(verified.wrong, 'wrong row'),
  ].filter(Boolean).join(' · ');
}

/** The line has a gap wherever the lag was unknown, or the page had no answer. */
function drawLag(row, history, spanMs) {
  const peak = Math.max(0, ...history.map(({ lagMs }) => lagMs));
  const joins = (a, b) => a && b && b.at - a.at < POLL_MS + TIMEOUT_MS;
  const steps = history.map((point, i) => {
    const [before, after] = [history[i - 1], history[i + 1]];
    if (joins(before, point) && joins(point, after) && before.lagMs === point.lagMs && after.lagMs === point.lagMs) return '';
    const x = 100 - (100 * (answeredAt - point.at)) / spanMs;
    const y = 100 - (100 * point.lagMs) / Math.max(peak, 10000);
    return (joins(before, point) ? 'L' : 'M') + x.toFixed(1) + ' ' + y.toFixed(0) + 'h0';
  });
  $('path', row).setAttribute('d', steps.join(''));
  setText($('small', row), peak >= 1000 ? 'peak ' + duration(peak) : '');
}

function showStream(stream, spanMs) {
  if (!rows.has(stream.name)) rows.set(stream.name, { row: $('template').content.firstElementChild.cloneNode(true), history: [] });
  const { row, history } = rows.get(stream.name);
  const [label, tone] = stateOf(stream);
  const texts = {
    '.name': stream.name.replace(HIDDEN, '\\ufffd'),
    '.state': label,
    '.rows': numbers.format(stream.rows + stream.rowsInHand),
    '.rate': rate(stream.rowsPerSecond),
    '.lag': stream.lagMs === null ? '' : duration(stream.lagMs),
    '.details span': detailsOf(stream),
  };
  for (const [selector, text] of Object.entries(texts)) setText($(selector, row), text);
  row.className = tone;
  Object.assign($('progress', row), { hidden: !stream.copy, value: stream.copy?.ratio ?? 0 });
  if (stream.lagMs !== null) history.push({ at: answeredAt, lagMs: stream.lagMs });
  while (history[0]?.at < answeredAt - spanMs) history.shift();
  drawLag(row, history, spanMs);
  return { row, label, tone };
}

function showVerdict(tone, verdict, summary) {
  $('header').className = tone;
  setText($('h1'), verdict);
  setText($('header p'), summary);
  document.title = verdict + ' · tidemark';
}

function verdictOf(shown) {
  const some = (n, one, many) => (n === shown.length ? '' : n + ' of ') + count(shown.length, 'stream') + ' ' + (n === 1 ? one : many);
  const [bad, warn, busy, good] = TONES.map((tone) => shown.filter((each) => each.tone === tone));
  const doing = [...new Set(busy.map(({ label }) => label.toLowerCase()))].join(' or ');
  if (bad.length || warn.length) return some(bad.length + warn.length, 'needs attention', 'need attention');
  if (busy.length) return some(busy.length, 'is ' + doing, 'are ' + doing);
  if (good.length) return 'All is well';
  return shown.length ? 'Standing by' : 'No streams yet';
}

function show({ streams }) {
  const spanMs = Math.min(HISTORY_MS, Math.ceil(performance.now() / 60000) * 60000);
  const shown = streams.map((stream) => showStream(stream, spanMs));
  shown.sort((a, b) => TONES.indexOf(a.tone) - TONES.indexOf(b.tone) || a.label.localeCompare(b.label));
  const body = $('tbody');
  if (body.children.length !== shown.length || shown.some(({ row }, i) => body.children[i] !== row))
    body.replaceChildren(...shown.map(({ row }) => row));

  const labels = shown.map(({ label }) => label.toLowerCase());
  const summary = [...new Set(labels)].map((label) => labels.filter((each) => each === label).length + ' ' + label);
  summary.push(rate(streams.reduce((sum, stream) => sum + stream.rowsPerSecond, 0)) + ' rows/s');
  const [lags, oplogs] = ['lagMs', 'oplogLeftMs'].map((key) => streams.flatMap((stream) => stream[key] ?? []));
  if (lags.length) summary.push('longest lag ' + duration(Math.max(...lags)));
  if (oplogs.length) summary.push(duration(Math.min(...oplogs)) + ' of oplog left');
  showVerdict(shown[0]?.tone ?? 'quiet', verdictOf(shown), summary.map((part) => part.replaceAll(' ', '\\u00a0')).join(' · '));
  setText($('#span'), 'Lag, last ' + spanMs / 60000 + ' min');
  $('input').hidden = shown.length <= 12;
  filter();
}

function filter() {
  const wanted = $('input').value.toLowerCase();
  for (const [name, { row }] of rows) row.hidden = !name.toLowerCase().includes(wanted);
}

async function poll() {
  const status = await fetch('status.json', { cache: 'no-store', signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then((response) => response.json())
    .catch(() => undefined);
  setTimeout(poll, POLL_MS);
  $('table').classList.toggle('stale', !status?.streams);
  if (status?.streams) {
    answeredAt = Date.now();
    return show(status);
  }
  const since = answeredAt ? 'What you see is from ' + duration(Date.now() - answeredAt) + ' ago. ' : '';
  showVerdict('bad', 'No answer from the process', 'It has ended or cannot be reached. ' + since + 'This page keeps trying.');
}

setText($('nav span'), location.host);
$('input').addEventListener('input', filter);
poll();`;

/** The page at `/`. It polls `status.json`, and keeps the history of lag for as long as it is open. */
export const PAGE: string = /* html */ `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>tidemark</title>
<link rel="icon" href="data:,">
<style>${STYLE}</style>
<nav><b>tidemark</b><span></span><a href="metrics">metrics</a><a href="status.json">status.json</a></nav>
<header class="quiet"><h1 aria-live="polite">Loading</h1><p><noscript>This page needs JavaScript.</noscript></p></header>
<input type="search" placeholder="Filter by name" aria-label="Filter by name" hidden>
<table>
  <thead><tr>
    <th>Stream<th>State<th class="number" title="Since the process started">Rows<th class="number">Rows/s
    <th class="number" title="The age of the oldest change that is not yet copied">Lag<th id="span">
  </thead>
  <tbody></tbody>
</table>
<template><tr>
  <th class="name" scope="row"></th><td class="state"></td><td class="number rows" data-unit="rows"></td>
  <td class="number rate" data-unit="rows/s"></td><td class="number lag" data-unit="lag"></td>
  <td class="chart"><svg viewBox="0 0 100 100" preserveAspectRatio="none" aria-hidden="true"><path/></svg><small></small></td>
  <td class="details"><progress></progress><span></span></td>
</tr></template>
<script>${SCRIPT}</script>
</html>
`;
