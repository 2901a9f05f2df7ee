import type { Log } from '../../src/support/logger.js';
import { printable } from '../../src/support/text.js';
import type { JobView, ViewSource } from '../monitor/view.js';
import { addressOf } from './address.js';
import { metricsRoute } from './metrics.js';
import { PAGE } from './page.js';
import { plainText, serve, type Answer, type HttpServer, type Route } from './server.js';

function readinessOf({ streams }: JobView): Answer {
  const lines = streams
    .filter(({ isReady }) => !isReady)
    .map(({ name, activity, error }) => `${printable(name)}: ${activity}${error ? ` (${error.reason})` : ''}`);
  return lines.length === 0 ? plainText(200, 'ready') : plainText(503, lines.join('\n'));
}

/** Serves a running job. Every answer is made from the view alone, which has no row's value or id, and no password. */
export async function serveJob(listen: string | number, view: ViewSource, log: Log): Promise<HttpServer> {
  const routes: Record<string, Route> = {
    '/': () => ({ status: 200, type: 'text/html; charset=utf-8', body: PAGE }),
    '/metrics': metricsRoute(view),
    // A restart mends no outage and no failed stream. It mends a process that is too stuck to answer.
    '/healthz': () => plainText(200, 'ok'),
    '/readyz': () => readinessOf(view()),
    '/status.json': () => ({ status: 200, type: 'application/json', body: JSON.stringify(view()) }),
  };
  const server = await serve(addressOf(listen)!, routes, log);
  log.notice(`Listening on ${server.url}`);
  return server;
}
