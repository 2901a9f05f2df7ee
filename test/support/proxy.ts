import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';

/** One connection through a proxy. */
export interface Line {
  /** While set, nothing passes in either direction, not even its end. Both sockets stay open. */
  isSilent: boolean;
  /** The server's side, to which a test can send what it has held back. */
  readonly server: Socket;
  readonly client: Socket;
  cut(): void;
}

/** Gives the bytes to pass on, or undefined for none. */
type Filter = (bytes: Buffer, line: Line) => Buffer | undefined;

/** A TCP proxy on loopback, to a port on loopback, until the test ends. */
export async function startProxy(port: number) {
  const proxy = {
    port: 0,
    lines: new Set<Line>(),
    /** While set, new connections are closed at once. */
    refuses: false,
    toServer: ((bytes) => bytes) as Filter,
    toClient: ((bytes) => bytes) as Filter,
    cutAll: () => proxy.lines.forEach((line) => line.cut()),
    /** New connections still work, as after a firewall has forgotten the old ones. */
    silenceAll: () => proxy.lines.forEach((line) => (line.isSilent = true)),
  };
  const relay = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
    if (proxy.refuses) return client.destroy();
    const server = connect({ port, host: '127.0.0.1', noDelay: true, allowHalfOpen: true });
    const cut = () => void (proxy.lines.delete(line), client.destroy(), server.destroy());
    const line: Line = { isSilent: false, server, client, cut };
    proxy.lines.add(line);
    const forward = (from: Socket, to: Socket, filter: 'toServer' | 'toClient') =>
      from
        .on('data', (bytes) => {
          const passed = line.isSilent ? undefined : proxy[filter](bytes, line);
          if (passed && !line.isSilent) to.write(passed);
        })
        .on('end', () => line.isSilent || to.end())
        .on('error', () => {})
        .on('close', (hadError) => line.isSilent || (hadError || to.destroyed ? cut() : to.end()));
    forward(client, server, 'toServer');
    forward(server, client, 'toClient');
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  proxy.port = (relay.address() as AddressInfo).port;
  onTestFinished(() => void (proxy.cutAll(), relay.close()));
  return proxy;
}

/** A proxy to the one server of a URI, and the URI that leads through it. */
export async function proxied(uri: string) {
  const url = new URL(uri);
  const proxy = await startProxy(Number(url.port));
  url.port = String(proxy.port);
  if (url.protocol === 'mongodb:') {
    url.searchParams.delete('replicaSet');
    url.searchParams.set('directConnection', 'true');
  }
  return { proxy, uri: url.href };
}
