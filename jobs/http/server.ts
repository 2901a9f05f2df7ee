import { once } from 'node:events';
import { createServer, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import type { AddressInfo } from 'node:net';
import { ConfigError } from '../../src/support/errors.js';
import type { Log } from '../../src/support/logger.js';
import { messageOf } from '../../src/support/text.js';
import { addressText, type Address } from './address.js';

export interface Answer {
  readonly status: number;
  readonly type: string;
  readonly body: string | Buffer;
}

export type Route = () => Answer | Promise<Answer>;

export interface HttpServer {
  readonly url: string;
  /** Does not wait for any client. */
  close(): Promise<void>;
}

/** Clients must leave sockets and memory for the streams. */
const MAX_CONNECTIONS = 256;
const CLIENT_TIMEOUT_MS = 10_000;
/** An answer is reused for this many times as long as it took to make, so that no client can keep the process busy. */
const REUSE_FACTOR = 10;
const MAX_REUSE_MS = 1000;

const HEADERS: OutgoingHttpHeaders = {
  allow: 'GET, HEAD',
  'cache-control': 'no-store',
  'content-security-policy':
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:",
  'x-content-type-options': 'nosniff',
};

const LISTEN_FAULTS: Readonly<Record<string, string>> = {
  EADDRINUSE: 'the port is taken. Choose another, or stop the program that has it',
  EACCES: 'this user may not open the port. Choose one above 1023',
  EADDRNOTAVAIL: 'this machine has no such address. Give one of its own, or only the port',
};

export function plainText(status: number, text: string): Answer {
  return { status, type: 'text/plain; charset=utf-8', body: `${text}\n` };
}

function reusing(route: Route): Route {
  let answer: Promise<Answer>;
  let expiresAt = -Infinity;
  const make = async (): Promise<Answer> => {
    const start = performance.now();
    expiresAt = Infinity;
    try {
      const made = await route();
      // Clients that read slowly then share one copy of the bytes.
      return { ...made, body: Buffer.from(made.body) };
    } finally {
      const end = performance.now();
      expiresAt = end + Math.min(MAX_REUSE_MS, REUSE_FACTOR * (end - start));
    }
  };
  return () => (performance.now() < expiresAt ? answer : (answer = make()));
}

function listenFailure(address: Address, cause: NodeJS.ErrnoException): ConfigError {
  const fault = LISTEN_FAULTS[cause.code ?? ''] ?? `${messageOf(cause)}. Check the host and the port`;
  return new ConfigError(`Cannot listen on ${addressText(address)}: ${fault}.`, {
    reason: 'cannotListen',
    facts: { ...address, cause: cause.code },
    cause,
  });
}

/** Answers GET and HEAD for these paths. */
export async function serve(address: Address, paths: Readonly<Record<string, Route>>, log: Log): Promise<HttpServer> {
  const routes = new Map(Object.entries(paths).map(([path, route]) => [path, reusing(route)]));
  const quietLog = log.withoutRepeats();
  const warn = (error: unknown): void =>
    quietLog.warn(`A request could not be answered: ${messageOf(error)}. The streams go on.`, 'requestFailed');

  const answerTo = async ({ method, url = '' }: IncomingMessage): Promise<Answer> => {
    const route = routes.get(url.split('?')[0]);
    if (!route) return plainText(404, `No such path. These exist: ${[...routes.keys()].join(' ')}`);
    if (method !== 'GET' && method !== 'HEAD') return plainText(405, 'This path is read-only. Use GET.');
    try {
      return await route();
    } catch (error) {
      warn(error);
      return plainText(500, 'The answer could not be made. The log says why.');
    }
  };

  const limits = { requestTimeout: CLIENT_TIMEOUT_MS, connectionsCheckingInterval: CLIENT_TIMEOUT_MS / 2 };
  const server = createServer(limits, async (request, response) => {
    const { status, type, body } = await answerTo(request);
    response.writeHead(status, { ...HEADERS, 'content-type': type, 'content-length': Buffer.byteLength(body) });
    response.end(request.method === 'HEAD' ? undefined : body);
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.timeout = CLIENT_TIMEOUT_MS;
  await once(server.listen(address), 'listening').catch((error) => {
    throw listenFailure(address, error);
  });
  server.on('error', warn);

  const { port } = server.address() as AddressInfo;
  return {
    url: `http://${addressText({ ...address, port })}/`,
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        server.closeAllConnections();
      }),
  };
}
