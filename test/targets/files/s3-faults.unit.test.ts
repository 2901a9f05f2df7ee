import { hash } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { S3Client } from '@aws-sdk/client-s3';
import { DataFrame, FileDFWriter, t } from 'tidemark';
import { beforeAll, describe, it, type TestContext } from 'vitest';
import { isTransient } from '../../../src/support/transient.js';
import { openStorage } from '../../../src/targets/files/storage/index.js';
import { Bucket } from '../../../src/targets/files/storage/s3-bucket.js';
import { DELAYS_MS } from '../../../src/targets/files/storage/s3-delays.js';

beforeAll(() => {
  const usual = { ...DELAYS_MS };
  Object.assign(DELAYS_MS, { tick: 50, removePause: 1 });
  return () => void Object.assign(DELAYS_MS, usual);
});

const errorXml = (code: string, key = '') => `<Error>${key}<Code>${code}</Code><Message>No</Message></Error>`;
const texts = (xml: string, tag: string) =>
  [...xml.matchAll(new RegExp(`<${tag}>(.*?)</${tag}>`, 'g'))].map((match) => match[1]);

/** A bucket in memory. Like MinIO of 2024, it removes nothing without Content-MD5. */
async function mockStore({ onTestFinished }: TestContext) {
  const store = {
    objects: new Map<string, Buffer>(),
    sockets: new Set<Socket>(),
    /** True if it has taken the request over. */
    intercept: (_request: IncomingMessage, _response: ServerResponse): unknown => false,
    keyFault: (_key: string): string | undefined => undefined,
  };
  const server = createServer(async (request, response) => {
    store.sockets.add(request.socket);
    if (store.intercept(request, response)) return;
    const { pathname, searchParams: query } = new URL(request.url!, 'http://127.0.0.1');
    const key = decodeURIComponent(pathname).slice('/lake/'.length);
    const body = Buffer.concat(await request.toArray().catch(() => []));
    if (query.has('delete')) {
      if (request.headers['content-md5'] !== hash('md5', body, 'base64'))
        return response.writeHead(400).end(errorXml('MissingContentMD5'));
      const errors = texts(String(body), 'Key').map((each) => {
        const code = store.keyFault(each);
        if (!code) store.objects.delete(each);
        return code ? errorXml(code, `<Key>${each}</Key>`) : '';
      });
      return response.end(
        `<DeleteResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">${errors.join('')}</DeleteResult>`,
      );
    }
    if (query.has('uploads'))
      return response.end('<ListMultipartUploadsResult><Bucket>lake</Bucket></ListMultipartUploadsResult>');
    if (query.has('list-type')) {
      const keys = [...store.objects.keys()].filter((each) => each.startsWith(query.get('prefix')!));
      const contents = keys.map((each) => `<Contents><Key>${each}</Key></Contents>`);
      return response.end(`<ListBucketResult><Name>lake</Name>${contents.join('')}</ListBucketResult>`);
    }
    if (request.method === 'PUT') store.objects.set(key, body);
    response.end(request.method === 'GET' ? store.objects.get(key) : undefined);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  const s3 = {
    endpoint: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    region: 'us-east-1',
    forcePathStyle: true,
    credentials: { accessKeyId: 'id', secretAccessKey: 'secret' },
  };
  const overwrite = async (...ids: number[]) =>
    new FileDFWriter({ path: 's3://lake/a', format: 'jsonl', ifExists: 'overwrite', partitionBy: ['p'], s3 }).run(
      DataFrame.from(
        ids.map((_id) => ({ _id, p: _id })),
        t.struct({ _id: t.integer(), p: t.integer() }),
      ),
    );
  const contents = () => [...store.objects.values()].map((bytes) => JSON.parse(String(bytes))._id).sort();
  return Object.assign(store, { s3, overwrite, contents });
}

const START = { from: 'start', length: 100 } as const;

describe.concurrent('a store that goes silent', () => {
  it.for<[string, (response: ServerResponse) => void]>([
    ['before its reply', () => {}],
    ['in the middle of its reply', (response) => response.writeHead(200, { 'content-length': 9 }).write('<')],
    ['and cuts its reply', (response) => response.writeHead(200).write('<', () => response.destroy())],
  ])("%s is asked again, also through a user's client", async ([, fail], context) => {
    const store = await mockStore(context);
    store.objects.set('a/x', Buffer.from('rows'));
    const storage = openStorage('s3://lake/a', new S3Client(store.s3));
    let count = 0;
    store.intercept = (_, response) => count++ % 2 === 0 && (fail(response), true);
    context.expect(await storage.list('')).toEqual(['x']);
    context.expect(Buffer.from((await storage.read('x', START))!).toString()).toBe('rows');
    context.expect(count).toBe(4);
  });

  it('on all pooled connections is reached on a new one', async (context) => {
    const store = await mockStore(context);
    const storage = openStorage('s3://lake/a', store.s3);
    await Promise.all([1, 2, 3, 4].map(() => storage.list('')));
    const dead = new Set(store.sockets);
    store.intercept = (request) => dead.has(request.socket);
    context.expect(await storage.list('')).toEqual([]);
  });

  it('for good gives an error that a follower outlasts', async (context) => {
    const store = await mockStore(context);
    store.intercept = () => true;
    const error = await store.overwrite(1).catch((error) => error);
    context.expect([error.message, isTransient(error)]).toEqual([context.expect.stringMatching(/moved no byte/), true]);
  });

  it('during an upload gets all of it again', async (context) => {
    const store = await mockStore(context);
    let count = 0;
    store.intercept = () => count++ === 0;
    const Body = Buffer.alloc(5 * 2 ** 20, 'abc');
    await new Bucket('lake', store.s3).send('PutObject', { Key: 'x', Body });
    context.expect(store.objects.get('x')!.equals(Body)).toBe(true);
  });
});

describe.concurrent('a slow transfer that moves', () => {
  it('is not cut on its way down', async (context) => {
    const store = await mockStore(context);
    let count = 0;
    store.intercept = async (_, response) => {
      count++;
      for (let n = 0; n < 30; n++) response.write(await sleep(100, 'x'));
      response.end();
    };
    const bytes = await openStorage('s3://lake/a', store.s3).read('x', START);
    context.expect([bytes!.length, count]).toEqual([30, 1]);
  });

  it('is not cut on its way up', async (context) => {
    const store = await mockStore(context);
    let received = 0;
    store.intercept = async (request, response) => {
      for await (const chunk of request) {
        const before = received;
        received += chunk.length;
        if (received >> 20 > before >> 20) await sleep(75);
      }
      response.end();
    };
    await new Bucket('lake', store.s3).send('PutObject', { Key: 'x', Body: Buffer.alloc(48 * 2 ** 20) });
    context.expect(received).toBe(48 * 2 ** 20);
  });
});

describe.concurrent('an error inside a reply of 200', () => {
  it.for<[string, string, boolean]>([
    ['InternalError', errorXml('InternalError'), true],
    ['SlowDown after spaces', `<?xml version="1.0"?>${' '.repeat(4000)}${errorXml('SlowDown')}\n`, true],
    ['no result', '<?xml version="1.0"?>\n  ', true],
    ['InvalidPart', `${errorXml('InvalidPart')}\n`, false],
  ])('fails an upload: %s', async ([, reply, passes], context) => {
    const store = await mockStore(context);
    store.intercept = (_, response) => response.end(reply);
    const error = await new Bucket('lake', store.s3)
      .send('CompleteMultipartUpload', { Key: 'x', UploadId: 'u', MultipartUpload: { Parts: [] } })
      .catch(openStorage('s3://lake/a', store.s3).fail)
      .catch((error) => error);
    context.expect([error instanceof Error, isTransient(error)]).toEqual([true, passes]);
  });

  it('is not looked for in a file', async (context) => {
    const store = await mockStore(context);
    store.objects.set('a/x', Buffer.from(errorXml('SlowDown')));
    const bytes = await openStorage('s3://lake/a', store.s3).read('x', START);
    context.expect(Buffer.from(bytes!).toString()).toBe(errorXml('SlowDown'));
  });
});

describe.concurrent('an overwrite', () => {
  it.for(['InternalError', 'SlowDown', 'ServiceUnavailable'])('outlasts a key that meets %s', async (code, context) => {
    const store = await mockStore(context);
    await store.overwrite(1, 2);
    let faults = 2;
    store.keyFault = (key) => (key.includes('p=2') && faults-- > 0 ? code : undefined);
    await store.overwrite(3);
    context.expect(store.contents()).toEqual([3]);
  });

  it.for<[string, boolean]>([
    ['InternalError', true],
    ['AccessDenied', false],
  ])('names the file that %s has left', async ([code, passes], context) => {
    const store = await mockStore(context);
    const left = (await store.overwrite(1, 2)).files[1].slice('s3://lake/a/'.length);
    store.keyFault = (key) => (key.includes('p=2') ? code : undefined);
    const error = await store.overwrite(3).catch((error) => error);
    context.expect(error).toMatchObject({ reason: 'earlierFilesKept', written: 1, facts: { files: [left] } });
    context.expect(error.message).toMatch(new RegExp(`1 of the 2 earlier files .* ${left}\\. Remove`));
    context.expect([store.contents(), isTransient(error)]).toEqual([[2, 3], passes]);
    store.keyFault = () => undefined;
    await store.overwrite(4);
    context.expect(store.contents()).toEqual([4]);
  });
});
