import { spawnSync } from 'node:child_process';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { parse } from 'yaml';
import { findOnPath } from '../../servers/executable.js';
import { freePort } from '../../servers/free-port.js';
import { startPrometheus } from '../../servers/prometheus.js';
import { startCommand } from '../support/processes.js';
import { withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';
import { expectCopies, soon, streamOf } from './following.js';
import { jobFrom } from './job-files.js';
import { listening } from './listening.js';

const EXAMPLES = join(import.meta.dirname, '../../examples/monitoring');
const RULES = join(EXAMPLES, 'alerts.yml');
const isInstalled = ['prometheus', 'promtool'].every((name) => findOnPath(name, process.env.PATH ?? ''));

function promtool(args: string[], input = ''): void {
  const { status, stdout, stderr } = spawnSync('promtool', args, { input, encoding: 'utf8' });
  expect(status, stdout + stderr).toBe(0);
}

describe.skipIf(!isInstalled)('with Prometheus on the PATH', () => {
  it('takes the metrics, and fires the alert for a stream that has failed until it recovers', async () => {
    const { db, items, uri } = await withItems([{ _id: 1, n: 1 }]);
    const name = 'a"b\\c\nd';
    const streams = [{ ...streamOf('items'), name }, streamOf('others')];
    const contents = { connection: { uri }, store: { collection: 'marks' }, streams };
    const { job, folder } = await jobFrom(contents, { logger: { warn() {} } });
    await db.createCollection('others');
    await job.run();
    await job.verify();
    const { port, get, metrics } = await listening(job);
    const { url, stop } = await startPrometheus(folder, {
      global: { scrape_interval: '500ms', evaluation_interval: '500ms' },
      rule_files: [RULES],
      scrape_configs: [{ job_name: 'tidemark', static_configs: [{ targets: [`127.0.0.1:${port}`] }] }],
    });
    onTestFinished(stop);
    const firing = async () => {
      const { data }: any = await (await fetch(`${url}/api/v1/alerts`)).json();
      return data.alerts.filter(({ state }: any) => state === 'firing').map(({ labels }: any) => labels);
    };

    await items.insertOne({ _id: 2, n: 'two' });
    await soon(firing).toMatchObject([{ alertname: 'TidemarkStreamFailed', stream: name }]);
    // A rule on a metric that is never served would stay silent.
    const used = (await readFile(RULES, 'utf8')).match(/tidemark_(?!copy_)\w+/g)!;
    const served = async () => Object.keys(await metrics()).map((series) => series.split('{')[0]);
    await soon(served).toEqual(expect.arrayContaining(used));
    promtool(['check', 'metrics'], (await get('/metrics')).text);

    await items.updateOne({ _id: 2 }, { $set: { n: 2 } });
    await expectCopies(db, ['items']);
    await soon(firing).toEqual([]);
  });

  it('fires each other rule for the stream that it is about, and none for a sound one', async () => {
    const [always, day] = [(value: number) => `${value}x1500`, 86_400];
    const series = {
      'tidemark_rows_total{stream="sound"}': always(1),
      'tidemark_rows_total{stream="unverified"}': always(1),
      'tidemark_rows_total{stream="old"}': always(1),
      'tidemark_last_verified_timestamp_seconds{stream="sound"}': always(0),
      'tidemark_last_verified_timestamp_seconds{stream="old"}': always(-9 * day),
      'tidemark_lag_seconds{stream="sound"}': always(5),
      'tidemark_lag_seconds{stream="slow"}': '0+60x1500',
      'tidemark_lag_seconds{stream="copying"}': '0+60x1500',
      'tidemark_copy_progress_ratio{stream="copying"}': '0+0.0001x1500',
      'tidemark_lag_seconds{stream="stuckCopy"}': '0+60x1500',
      'tidemark_copy_progress_ratio{stream="stuckCopy"}': always(0.5),
      'tidemark_oplog_left_seconds{stream="sound"}': always(day),
      'tidemark_oplog_left_seconds{stream="short"}': always(60),
      'tidemark_rescued_rows_total{stream="sound"}': always(7),
      'tidemark_rescued_rows_total{stream="mixed"}': '0+1x1500',
      'tidemark_wrong_rows{stream="sound"}': always(0),
      'tidemark_wrong_rows{stream="wrong"}': always(2),
      'tidemark_stream_state{stream="sound",state="following"}': always(1),
      'tidemark_stream_state{stream="restored",state="suspect"}': always(1),
    };
    const expected = [
      ['TidemarkNotVerified', 'unverified'],
      ['TidemarkNotVerified', 'old'],
      ['TidemarkStreamLagging', 'slow'],
      ['TidemarkStreamLagging', 'stuckCopy'],
      ['TidemarkOplogShort', 'short'],
      ['TidemarkRowsRescued', 'mixed'],
      ['TidemarkCopyInDoubt', 'wrong'],
      ['TidemarkCopyInDoubt', 'restored'],
    ].map(([alertname, stream]) => `{alertname="${alertname}",stream="${stream}"}`);
    const firingAt = (time: string, alerts: string[]) => ({
      expr: 'count by (alertname, stream) (ALERTS{alertstate="firing"})',
      eval_time: time,
      exp_samples: alerts.map((labels) => ({ labels, value: 1 })),
    });
    const test = {
      interval: '1m',
      input_series: Object.entries(series).map(([series, values]) => ({ series, values })),
      promql_expr_test: [firingAt('25h', expected), firingAt('27h', ['{alertname="TidemarkDown"}'])],
    };
    const file = join(await tempFolder(), 'rules-test.yml');
    await writeFile(file, JSON.stringify({ rule_files: [RULES], evaluation_interval: '15m', tests: [test] }));
    promtool(['check', 'rules', RULES]);
    promtool(['test', 'rules', file]);
  });
});

it("runs the Deployment's command, and answers both of its probes", async () => {
  const [container] = parse(await readFile(join(EXAMPLES, 'deployment.yml'), 'utf8')).spec.template.spec.containers;
  const { uri } = await withItems([{ _id: 1, n: 1 }]);
  const { folder } = await jobFrom({
    connection: { uri },
    store: { collection: 'marks' },
    streams: [streamOf('items')],
  });
  const address = `127.0.0.1:${await freePort()}`;
  const inPod = `0.0.0.0:${container.ports[0].containerPort}`;
  expect(container.args).toContain(inPod);
  const args = container.args.map((arg: string) => (arg === inPod ? address : arg));
  const { child, ended } = startCommand(args, { cwd: folder });
  for (const { httpGet } of [container.livenessProbe, container.readinessProbe])
    await soon(async () => (await fetch(`http://${address}${httpGet.path}`)).status).toBe(200);
  child.kill('SIGTERM');
  expect(await ended).toBe(0);
});
