import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { ConnectionString } from 'mongodb-connection-string-url';
import { ChangeStreamStrategy, DBReader, DBWriter, MemoryHWMStore, MongoDB } from 'tidemark';
import { expect, it, onTestFinished } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { until } from './lease-support.js';
import { Item, itemsUpTo } from './mirror.js';

/** A connection to the shared server over a line that can be cut. */
async function overLine(uri: string, warnings: string[]) {
  const { hosts, pathname } = new ConnectionString(uri);
  const [host, port] = hosts[0].split(':');
  const sockets = new Set<Socket>();
  const line = { isCut: false };
  const relay = createServer((near) => {
    if (line.isCut) return near.destroy();
    const far = connect(Number(port), host);
    near.pipe(far).pipe(near);
    for (const socket of [near, far]) {
      sockets.add(socket);
      socket.on('error', () => {}).on('close', () => (sockets.delete(socket), near.destroy(), far.destroy()));
    }
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  const settings = 'directConnection=true&serverSelectionTimeoutMS=600&heartbeatFrequencyMS=500';
  const connection = new MongoDB({
    uri: `mongodb://127.0.0.1:${(relay.address() as AddressInfo).port}${pathname}?${settings}`,
    logger: { warn: (text) => warnings.push(text) },
  });
  const cut = (): void => ((line.isCut = true), sockets.forEach((socket) => socket.destroy()));
  onTestFinished(() => connection.close().finally(() => (cut(), relay.close())));
  return { connection, cut, mend: () => void (line.isCut = false) };
}

it.each(['source', 'target'] as const)('follow outlasts outages of its %s, also at its start', async (side) => {
  const { uri, db, warnings } = await freshDatabase();
  const lines = { source: await overLine(uri, warnings), target: await overLine(uri, warnings) };
  const items = db.collection<any>('items');
  const reader = new DBReader({
    connection: lines.source.connection,
    source: 'items',
    dfSchema: Item,
    hwm: { name: 'items' },
    options: { maxRetries: 1 },
  });
  const writer = new DBWriter({ connection: lines.target.connection, target: 'copy' });
  const strategy = new ChangeStreamStrategy({ store: new MemoryHWMStore(), intervalMs: 10 });
  await items.insertMany(itemsUpTo(4));

  const stop = new AbortController();
  const { cut, mend } = lines[side];
  cut();
  const ended = strategy.follow(async () => writer.run(await reader.run()), { signal: stop.signal });
  onTestFinished(() => (stop.abort(), ended));
  const whileFollowing = (check: () => unknown) => Promise.race([until(check), ended]);
  const holdUps = () => warnings.filter((warning) => warning.includes('is held up, and tries again')).length;

  for (const _id of [0, 1]) {
    const before = holdUps();
    cut();
    await items.deleteOne({ _id });
    await items.updateMany({}, { $inc: { n: 1 } });
    await whileFollowing(() => expect(holdUps()).toBeGreaterThan(before));
    mend();
    const expected = await items.find().toArray();
    await whileFollowing(async () =>
      expect(await db.collection('copy').find().sort({ _id: 1 }).toArray()).toEqual(expected),
    );
  }

  const before = holdUps();
  cut();
  await items.deleteMany({});
  await whileFollowing(() => expect(holdUps()).toBeGreaterThan(before));
  stop.abort();
  await expect(ended).resolves.toBeUndefined();
});
