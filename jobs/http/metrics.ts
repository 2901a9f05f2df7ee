import { createRequire } from 'node:module';
import type * as PromClient from 'prom-client';
import { WINDOW_BOUNDS_MS, type StreamView, type ViewSource } from '../monitor/view.js';
import type { Route } from './server.js';

interface Sample {
  /** Null if it is not known. The stream then has no such series. */
  readonly value: number | null;
  readonly labels?: Readonly<Record<string, string | number>>;
  readonly suffix?: string;
}

interface Family {
  readonly name: string;
  readonly type: 'gauge' | 'counter' | 'histogram';
  readonly help: string;
  samplesOf(stream: StreamView): readonly Sample[];
}

/** These states of `status` outlast each new attempt, so that an alert on them holds. */
const TROUBLES: readonly string[] = ['failed', 'lost', 'suspect'];

const seconds = (ms: number | null | undefined): number | null => (typeof ms === 'number' ? ms / 1000 : null);

const FAMILIES: readonly Family[] = [
  {
    name: 'tidemark_stream_state',
    type: 'gauge',
    help: 'Always 1, with the state that the stream is in.',
    // A 0 for each other state would add a dozen series to every stream.
    samplesOf: ({ state, activity }) => [{ labels: { state: TROUBLES.includes(state) ? state : activity }, value: 1 }],
  },
  {
    name: 'tidemark_lag_seconds',
    type: 'gauge',
    help: 'The age of the oldest change that is not yet delivered.',
    samplesOf: ({ lagMs }) => [{ value: seconds(lagMs) }],
  },
  {
    name: 'tidemark_rows_total',
    type: 'counter',
    help: 'Rows written.',
    samplesOf: ({ rows }) => [{ value: rows }],
  },
  {
    name: 'tidemark_deletes_total',
    type: 'counter',
    help: 'Deletes applied.',
    samplesOf: ({ deleted }) => [{ value: deleted }],
  },
  {
    name: 'tidemark_rescued_rows_total',
    type: 'counter',
    help: 'Rows written with a value that did not fit the schema.',
    samplesOf: ({ rescuedRows }) => [{ value: rescuedRows }],
  },
  {
    name: 'tidemark_errors_total',
    type: 'counter',
    help: 'Errors that have failed the stream or held it up.',
    samplesOf: ({ errors }) => Object.entries(errors).map(([reason, value]) => ({ labels: { reason }, value })),
  },
  {
    name: 'tidemark_copy_progress_ratio',
    type: 'gauge',
    help: 'How far a running copy has come, from 0 to 1.',
    samplesOf: ({ copy }) => [{ value: copy?.ratio ?? null }],
  },
  {
    name: 'tidemark_window_duration_seconds',
    type: 'histogram',
    help: 'The time to read and write one window.',
    samplesOf: ({ windows: { buckets, count, totalMs } }) => [
      ...WINDOW_BOUNDS_MS.map((ms, i) => ({ suffix: '_bucket', labels: { le: ms / 1000 }, value: buckets[i] })),
      { suffix: '_bucket', labels: { le: '+Inf' }, value: count },
      { suffix: '_sum', value: seconds(totalMs) },
      { suffix: '_count', value: count },
    ],
  },
  {
    name: 'tidemark_oplog_left_seconds',
    type: 'gauge',
    help: "About how long the oplog would keep the stream's position if it moved no more.",
    samplesOf: ({ oplogLeftMs }) => [{ value: seconds(oplogLeftMs) }],
  },
  {
    name: 'tidemark_wrong_rows',
    type: 'gauge',
    help: 'Rows that the last comparison with the source left wrong.',
    samplesOf: ({ verified }) => [{ value: verified?.wrong ?? null }],
  },
  {
    name: 'tidemark_last_verified_timestamp_seconds',
    type: 'gauge',
    help: 'When the target was last compared with the source.',
    samplesOf: ({ verified }) => [{ value: seconds(verified?.at.getTime()) }],
  },
];

/** The view has done the counting, so a registry gets finished values in place of a `Counter` or a `Histogram`. */
function metricOf({ name, type, help, samplesOf }: Family, streams: readonly StreamView[]): PromClient.Metric {
  const values: object[] = [];
  for (const stream of streams) {
    // The registry escapes shared labels once for all of their samples.
    const sharedLabels = { stream: stream.name };
    for (const { value, labels, suffix = '' } of samplesOf(stream))
      if (value !== null) values.push({ metricName: name + suffix, labels, sharedLabels, value });
  }
  return { name, get: () => ({ name, type, help, values }) } as unknown as PromClient.Metric;
}

/** Leaves prom-client's global registry to the program that runs the job. */
export function metricsRoute(view: ViewSource): Route {
  const { Registry } = createRequire(import.meta.url)('prom-client') as typeof PromClient;
  return async () => {
    const { streams } = view();
    const registry = new Registry();
    for (const family of FAMILIES) registry.registerMetric(metricOf(family, streams));
    return { status: 200, type: registry.contentType, body: await registry.metrics() };
  };
}
