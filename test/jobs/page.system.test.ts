import pg from 'pg';
import { expect, it, onTestFinished } from 'vitest';
import { freePort } from '../../servers/free-port.js';
import { freshPostgres } from '../support/postgres.js';
import { range, withItems } from '../support/reading.js';
import { soon, streamOf } from './following.js';
import { jobFrom } from './job-files.js';
import { CHROMIUM, openTab } from './page-browser.js';

const MARKUP = '<b>"odd" & name';

it.skipIf(!CHROMIUM)('the page shows a first copy, a failure, a recovery and the end of the process', async () => {
  const [page, { db, items, uri }, target, port] = await Promise.all([
    openTab(),
    withItems(range(1000).map((_id) => ({ _id, n: 1 }))),
    freshPostgres(),
    freePort(),
  ]);
  await db.collection<any>(MARKUP).insertOne({ _id: 0, n: 1 });
  const origin = `http://127.0.0.1:${port}`;
  const [origins, faults] = [new Set<string>(), [] as Error[]];
  page.on('request', (request) => origins.add(new URL(request.url()).origin));
  page.on('pageerror', (error) => faults.push(error));
  await page.clock.install();
  /** Reads the page, and spares the test the wait for its next poll. */
  const shown = (selector: string) =>
    soon(async () => {
      await page.clock.runFor(500);
      return page.locator(selector).allTextContents();
    });

  // A row with `n` above 1 waits for the test's lock, and one above 9 is refused.
  await target.sql(`
    create table copy_items (_id int primary key, n int check (n < 10));
    create function hold() returns trigger language plpgsql as 'begin perform pg_advisory_xact_lock(1); return new; end';
    create trigger hold before insert on copy_items for each row when (new.n > 1) execute function hold()`);
  const locker = new pg.Client(target.uri).on('error', () => {});
  await locker.connect();
  await locker.query('select pg_advisory_lock(1)');
  await items.updateOne({ _id: 999 }, { $set: { n: 2 } });

  const { job } = await jobFrom(
    {
      connection: { uri },
      store: { path: './state' },
      defaults: { writer: { connection: { uri: target.uri } } },
      streams: [streamOf(MARKUP, {}, { target: 'odd' }), streamOf('items')],
    },
    { logger: { warn: () => {} } },
  );
  const stopper = new AbortController();
  const ended = job.follow({ listen: port, signal: stopper.signal });
  const stop = async () => void (stopper.abort(), await locker.end(), await ended);
  onTestFinished(stop);
  await soon(async () => (await page.request.get(origin)).status()).toBe(200);
  await page.goto(origin);

  await shown('h1, .name, .state').toEqual(['1 of 2 streams is copying', 'items', 'Copying', MARKUP, 'Following']);
  await shown('tr.busy .details').toEqual([expect.stringMatching(/\d+% of about 1,000 rows/)]);
  expect(await page.locator('progress:visible').count()).toBe(1);
  await locker.query('select pg_advisory_unlock(1)');
  await shown('h1, .rows').toEqual(['All is well', '1', '1,000']);

  await items.insertOne({ _id: 1000, n: 987654 });
  await shown('h1, tr.bad :is(.name, .state)').toEqual(['1 of 2 streams needs attention', 'items', 'Failed']);
  await shown('tr.bad .chart').toEqual([expect.stringMatching(/peak \d+ s/)]);
  await soon(async () => (await page.locator('tr.bad path').boundingBox())?.height).toBeGreaterThan(4);
  await soon(() => page.title()).toContain('needs attention');
  expect(await page.content()).not.toContain('987654');

  await target.sql('alter table copy_items drop constraint copy_items_n_check');
  await shown('h1, .rows, .lag').toEqual(['All is well', '1', '0 s', '1,001', '0 s']);

  const [stream] = (await (await page.request.get(`${origin}/status.json`)).json()).streams;
  await stop();
  await shown('h1').toEqual(['No answer from the process']);
  await shown('.stale .name').toEqual([MARKUP, 'items']);

  // Another process takes the port, with 500 streams, and is watched from a phone at night.
  const streams = range(500).map((i) => ({
    ...stream,
    name: `\u202e${'long_'.repeat(20)}${i}`,
    lagMs: i === 499 ? 3e5 : 0,
  }));
  await page.route('**/status.json', (route) => route.fulfill({ json: { streams } }));
  await page.setViewportSize({ width: 360, height: 700 });
  await page.emulateMedia({ colorScheme: 'dark' });
  await shown('h1, tbody tr:first-child .state').toEqual(['1 of 500 streams needs attention', 'Lagging']);
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);
  expect(await page.evaluate('getComputedStyle(document.body).backgroundColor')).toMatch(/^rgb\(\d\d?, \d\d?, \d\d?\)/);
  await page.getByLabel('Filter by name').fill('_321');
  await shown('.name:visible').toEqual([`\ufffd${streams[321].name.slice(1)}`]);

  expect([[...origins], faults]).toEqual([[origin], []]);
});
