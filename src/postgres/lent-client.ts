import type { Writable } from 'node:stream';
import type { CustomTypesConfig, PoolClient, QueryConfig, Submittable } from 'pg';
import { newTag } from './backends.js';
import { loadPg } from './driver.js';
import { sqlStateOf } from './driver-errors.js';
import { discard, type Checkout } from './pools.js';
import { endBackend } from './probe.js';
import { Watchdog, type Purpose } from './watchdog.js';

type Parser = (text: string) => unknown;

/** By the oid of a type, and of its array. Every other type comes as its text, `bigint` and times too. */
const TYPES: readonly [oid: number, arrayOid: number, parse: Parser][] = [
  [16, 1000, (text) => text === 't'],
  [19, 1003, String],
  [20, 1016, String],
  [21, 1005, Number],
  [23, 1007, Number],
  [25, 1009, String],
  [26, 1028, Number],
  [114, 199, JSON.parse],
  [700, 1021, Number],
  [701, 1022, Number],
  [1043, 1015, String],
  [3802, 3807, JSON.parse],
];

function parseArray(text: string, parse: Parser): unknown {
  const { arrayParser } = loadPg().types as unknown as {
    arrayParser: { create(text: string, parse: Parser): { parse(): unknown } };
  };
  return arrayParser.create(text, parse).parse();
}

const PARSERS = new Map<number, Parser>(
  TYPES.flatMap(([oid, arrayOid, parse]) => [
    [oid, parse],
    [arrayOid, (text) => parseArray(text, parse)],
  ]),
);
const types = { getTypeParser: (oid: number) => PARSERS.get(oid) ?? String } as CustomTypesConfig;

/** A `COPY … FROM STDIN` of pg-copy-streams. */
type CopyStream = Submittable & Writable & { text: string };

interface LentClient {
  readonly client: PoolClient;
  /** A client that may be amid a transaction or a COPY is closed, and the server stops its statement and rolls back. */
  giveBack(isReusable: boolean): Promise<void>;
}

/**
 * Wraps a client so that no statement waits for good on a silent connection, and its results do not depend on type
 * parsers that the user has set, on the pool or globally.
 */
export function lend(checkout: Checkout, purpose: Purpose): LentClient {
  const { client, pool } = checkout;
  const tag = newTag();
  let breakage: Error | undefined;
  // A connection that breaks between two queries says why only by this event.
  const onError = (error: Error): void => void (breakage ??= error);
  client.on('error', onError);
  const watchdog = new Watchdog(checkout, tag, purpose, () => void run({ text: '' }).catch(onError));

  const run = async (config: QueryConfig, values?: unknown[]): Promise<unknown> => {
    if (breakage) throw breakage;
    const onAnswer = watchdog.expectAnswer();
    return client.query({ types, ...config, text: tag + config.text }, values).finally(onAnswer);
  };
  const copy = (stream: CopyStream): CopyStream => {
    stream.text = tag + stream.text;
    if (breakage) {
      process.nextTick(() => stream.emit('error', breakage));
      return stream;
    }
    const onAnswer = watchdog.expectAnswer();
    return client.query(stream.on('finish', onAnswer).on('error', onAnswer));
  };
  const query = (given: string | QueryConfig | CopyStream, values?: unknown[]): unknown => {
    if (typeof given === 'string') return run({ text: given }, values);
    return 'submit' in given ? copy(given) : run(given, values);
  };
  return {
    client: new Proxy(client, { get: (_, key) => (key === 'query' ? query : Reflect.get(client, key)) }),
    async giveBack(isReusable) {
      watchdog.stop();
      const mayLiveOn = watchdog.isWaiting || (breakage !== undefined && sqlStateOf(breakage) === undefined);
      if (isReusable && !mayLiveOn) {
        client.release();
        client.off('error', onError);
        return;
      }
      discard(client);
      if (mayLiveOn) await endBackend(pool, tag);
    },
  };
}
