import type { CustomTypesConfig, PoolClient, QueryConfig } from 'pg';
import { loadPg } from './driver.js';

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

interface LentClient {
  readonly client: PoolClient;
  /** A client that may be amid a transaction or a COPY is closed, which makes the server roll back. */
  giveBack(isReusable: boolean): void;
}

/** Wraps a client so that its results do not depend on type parsers that the user has set, on the pool or globally. */
export function lend(client: PoolClient): LentClient {
  let breakage: Error | undefined;
  // A connection that breaks between two queries says why only by this event.
  const onError = (error: Error): void => void (breakage ??= error);
  client.on('error', onError);

  const query = (given: string | QueryConfig, values?: unknown[]): unknown => {
    if (typeof given !== 'string' && 'submit' in given) return client.query(given);
    if (breakage) return Promise.reject(breakage);
    return client.query({ types, ...(typeof given === 'string' ? { text: given } : given) }, values);
  };
  return {
    client: new Proxy(client, { get: (_, key) => (key === 'query' ? query : Reflect.get(client, key)) }),
    giveBack(isReusable) {
      client.release(!isReusable);
      if (isReusable) client.off('error', onError);
    },
  };
}
