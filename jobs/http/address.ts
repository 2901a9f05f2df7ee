import { rule, type Rule } from '../../src/support/options.js';

export interface Address {
  readonly host: string;
  readonly port: number;
}

const LOOPBACK = '127.0.0.1';
const MAX_PORT = 65_535;
const HOST_AND_PORT = /^(?:(?:\[(?<ipv6>[\da-f:.]+)\]|(?<name>[\w.-]+)):)?(?<port>\d+)$/i;

/** Reads `[host:]port`. It refuses `:port`, which in other programs means every interface. */
export function addressOf(given: unknown): Address | undefined {
  if (typeof given !== 'string' && typeof given !== 'number') return undefined;
  const parts = HOST_AND_PORT.exec(String(given))?.groups;
  if (!parts || Number(parts.port) > MAX_PORT) return undefined;
  return { host: parts.ipv6 ?? parts.name ?? LOOPBACK, port: Number(parts.port) };
}

export function addressText({ host, port }: Address): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

export const isAddress: Rule = rule(
  'a port such as 9464, or a host and a port such as 0.0.0.0:9464 or [::1]:9464',
  (value) => addressOf(value) !== undefined,
);
