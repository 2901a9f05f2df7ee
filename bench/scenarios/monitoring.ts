import { get, type IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import type { Job, JobEvent } from 'tidemark';
import { freePort } from '../../servers/free-port.js';
import { loadDocuments } from '../connected.js';
import type { Contender, Scenario } from '../scenario.js';
import { digestOfTable } from '../workloads/order-table.js';
import { loadOrders, orderSchema } from '../workloads/orders.js';
import { run, withTableJob } from '../workloads/table-job.js';

const SCRAPE_EVERY_MS = 1000;
const SCRAPES = 5;

async function scrape(port: number): Promise<string> {
  const response = await new Promise<IncomingMessage>((resolve, reject) =>
    get(`http://127.0.0.1:${port}/metrics`, resolve).on('error', reject),
  );
  if (response.statusCode !== 200) throw new Error(`/metrics answered with ${response.statusCode}.`);
  return text(response);
}

/** Follows until `stop`. `reached` settles once the events' counts add up to `goal`, or a stream has failed. */
function follow(job: Job, listen: number | undefined, goal: number, countOf: (event: JobEvent) => number) {
  const stopper = new AbortController();
  let ended: Promise<unknown>;
  let left = goal;
  const reached = new Promise<void>((resolve, reject) => {
    ended = job
      .follow({
        listen,
        signal: stopper.signal,
        onEvent: (event) => (left -= countOf(event)) <= 0 && resolve(),
        onResult: (result) => result.ok || reject(result.error),
      })
      .catch(reject);
  });
  return { reached, stop: () => (stopper.abort(), ended) };
}

function catchingUp(isScraped: boolean): Contender {
  return withTableJob(
    ({ t }, connection) => ({
      streams: [
        {
          reader: { source: 'orders', dfSchema: orderSchema(t), hwm: { name: 'orders' } },
          writer: { connection, target: 'copy' },
        },
      ],
    }),
    async (job, client, { db }, { size, time }) => {
      await run(job);
      await db.collection('orders').updateMany({}, { $currentDate: { updated_at: true } });
      const port = isScraped ? await freePort() : undefined;
      const scrapes: Promise<string>[] = [];
      const follower = follow(job, port, size, (event) => (event.type === 'window' ? event.rows : 0));
      const timer = setInterval(() => port && scrapes.push(scrape(port)), SCRAPE_EVERY_MS);
      try {
        await time(() => follower.reached);
      } finally {
        clearInterval(timer);
        await Promise.all(scrapes).finally(follower.stop);
      }
      return digestOfTable(client, size);
    },
  );
}

export const scrapedBacklog: Scenario = {
  description:
    'A follower catches up on one update to each order, into a table. "scraped" listens, and is asked for /metrics each second.',
  defaultSize: 200_000,
  isLong: true,
  needsPostgres: true,
  checksEveryRound: true,
  load: loadOrders,
  contenders: { plain: catchingUp(false), scraped: catchingUp(true) },
  comparisons: [['scraped', 'plain', 0.97]],
};

const scraping: Contender = (trial) =>
  withTableJob(
    (_, connection) => ({
      streams: Array.from({ length: trial.size }, (_, n) => ({
        name: `items_${n}`,
        reader: { source: 'items', dfSchema: '_id INT', hwm: { name: `items_${n}` } },
        strategy: { type: 'changeStream', start: 'now' },
        writer: { connection, target: `items_${n}` },
      })),
    }),
    async (job, _client, _library, { size, record }) => {
      const port = await freePort();
      const follower = follow(job, port, size, (event) =>
        Number(event.type === 'state' && event.state === 'following'),
      );
      const times: number[] = [];
      let metrics = '';
      try {
        await follower.reached;
        while (times.length < SCRAPES) {
          await setTimeout(SCRAPE_EVERY_MS);
          const start = performance.now();
          metrics = await scrape(port);
          times.push(performance.now() - start);
        }
      } finally {
        await follower.stop();
      }
      record({ seconds: Math.max(...times) / 1000 });
      const streams = metrics.match(/^tidemark_rows_total/gm)?.length;
      return `${streams} streams, ${Math.round(metrics.length / 1000)} kB, in ${times.map(Math.round).join(', ')} ms`;
    },
  )(trial);

export const scrapeMany: Scenario = {
  description: `The slowest of ${SCRAPES} answers of /metrics, from a follower with as many idle streams as the size says. It should take at most 0.1 s.`,
  defaultSize: 500,
  isLong: true,
  needsPostgres: true,
  checksEveryRound: true,
  reportsDigests: true,
  load: (db) => loadDocuments(db, 'items', 1, (_id) => ({ _id })),
  contenders: { '/metrics': scraping },
  comparisons: [],
};
