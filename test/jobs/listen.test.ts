import { once } from 'node:events';
import { connect, createServer, type AddressInfo } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { addressOf } from '../../jobs/http/address.js';
import { proxied } from '../support/proxy.js';
import { errorOf, range, withItems } from '../support/reading.js';
import { expectCopies, soon, streamOf } from './following.js';
import { jobFrom } from './job-files.js';
import { listening } from './listening.js';

const quiet = { logger: { warn() {} } };
const jobOf = async (uri: string, ...streams: object[]) =>
  (await jobFrom({ connection: { uri }, store: { collection: 'marks' }, streams }, quiet)).job;
const threeItems = () => withItems(range(3).map((_id) => ({ _id, n: _id })));

it('serves counts, readiness and status through a failure, and no id or value', async () => {
  const { db, items, uri } = await threeItems();
  const odd = 'a"b\\c{d}';
  await db.createCollection(odd);
  const other = { ...streamOf(odd), reader: { source: odd, dfSchema: '_id INT, n INT', hwm: { name: 'odd' } } };
  const job = await jobOf(uri, streamOf('items'), { ...other, name: odd });
  const { get, metrics, failures } = await listening(job);
  await expectCopies(db, ['items']);
  await soon(() => get('/readyz')).toEqual({ status: 200, text: 'ready\n' });
  await items.deleteOne({ _id: 0 });
  await soon(metrics).toMatchObject({
    'tidemark_stream_state{state="following",stream="items"}': 1,
    'tidemark_rows_total{stream="items"}': 3,
    'tidemark_deletes_total{stream="items"}': 1,
    'tidemark_lag_seconds{stream="items"}': 0,
  });

  await db.collection<any>(odd).insertOne({ _id: 918_273_645, n: 'private-value' });
  await soon(() => failures).toEqual([expect.stringMatching(/918273645.*private-value/)]);
  await soon(metrics).toMatchObject({
    'tidemark_stream_state{state="failed",stream="a\\"b\\\\c{d}"}': 1,
    'tidemark_errors_total{reason="schemaMismatch",stream="a\\"b\\\\c{d}"}': expect.any(Number),
  });
  await soon(() => get('/readyz')).toEqual({ status: 503, text: `${odd}: failed (schemaMismatch)\n` });
  expect(await get('/healthz?full')).toEqual({ status: 200, text: 'ok\n' });
  const served = JSON.parse((await get('/status.json')).text);
  expect(served).toMatchObject({ ok: false, streams: [{ ok: true }, { name: odd, state: 'failed' }] });
  expect(Object.keys(served.streams[0])).toEqual(expect.arrayContaining(Object.keys((await job.status()).streams[0])));
  for (const path of ['/', '/metrics', '/readyz', '/status.json'])
    expect((await get(path)).text).not.toMatch(/918273645|private-value/);
});

it('answers while the servers are silent, and lets no client hold up a stream or its end', async () => {
  const { db, items, uri } = await threeItems();
  const { proxy, uri: throughProxy } = await proxied(uri);
  const { port, get, metrics, stop } = await listening(await jobOf(throughProxy, streamOf('items')));
  await expectCopies(db, ['items']);
  const request = 'GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n';
  // None of these reads its answers.
  const clients = ['', request.slice(0, 20), 'not HTTP\r\n\r\n', request.repeat(1000)].map((text) => {
    const client = connect(port, '127.0.0.1').on('error', () => {});
    onTestFinished(() => void client.destroy());
    return (client.write(text), client);
  });
  await items.insertOne({ _id: 3, n: 3 });
  await soon(metrics).toMatchObject({ 'tidemark_rows_total{stream="items"}': 4 });
  clients[3].resetAndDestroy();
  const refused = [await get('/constructor'), await get('/metrics', 'POST'), await get('/metrics', 'HEAD')];
  expect(refused).toMatchObject([{ status: 404 }, { status: 405 }, { status: 200, text: '' }]);

  proxy.toServer = () => undefined;
  for (const path of ['/metrics', '/healthz', '/readyz', '/status.json']) expect((await get(path)).status).toBe(200);
  proxy.toServer = (bytes) => bytes;
  proxy.cutAll();
  await stop();
  await expect(get('/healthz')).rejects.toThrow('fetch failed');
});

it('refuses a taken port or a wrong address before it writes anything', async () => {
  const { db, uri } = await threeItems();
  const job = await jobOf(uri, streamOf('items'));
  const other = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void other.close());
  await once(other, 'listening');
  const { port } = other.address() as AddressInfo;
  expect(await errorOf(job.follow({ listen: port }))).toMatchObject({
    code: 'CONFIG',
    reason: 'cannotListen',
    message: expect.stringContaining(`Cannot listen on 127.0.0.1:${port}: the port is taken.`),
  });
  await expect(job.follow({ listen: 'http://localhost' })).rejects.toThrow(/listen.*a port such as 9464/);
  expect(await db.listCollections().toArray()).toMatchObject([{ name: 'items' }]);
  expect((await job.run()).ok).toBe(true);
});

it('reads an address, whose host is loopback unless it is given', () => {
  const hosts = [9464, '9464', 'localhost:9464', '[::1]:9464'].map(addressOf);
  expect(hosts).toEqual(['127.0.0.1', '127.0.0.1', 'localhost', '::1'].map((host) => ({ host, port: 9464 })));
  expect(['', ':9464', '::1:9464', 'localhost', 65_536, -1, 1.5, [9464]].filter(addressOf)).toEqual([]);
});
