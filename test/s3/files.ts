import { inspect } from 'node:util';
import { ChangeStreamStrategy, ConfigError, FileDFWriter, IncrementalStrategy, MemoryHWMStore, t } from 'tidemark';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { freePort } from '../../servers/free-port.js';
import { isTransient } from '../../src/support/transient.js';
import { openStorage, storageAt } from '../../src/targets/files/storage/index.js';
import { partSize } from '../../src/targets/files/storage/s3-upload.js';
import { range, withItems } from '../support/reading.js';
import { BUCKET, clientWith, folder, shared } from './server.js';

const MIB = 2 ** 20;

const jsonl = (path: string, s3?: object) => new FileDFWriter({ path, s3, format: 'jsonl' });

async function source(count = 3, text = '') {
  const database = await withItems(range(count).map((_id) => ({ _id, text })));
  const fields = { _id: t.integer(), text: t.string() };
  const [store, marked] = [new MemoryHWMStore(), database.reader(fields, { hwm: { name: 'm', expression: '_id' } })];
  return {
    ...database,
    store,
    snapshot: async (writer: FileDFWriter) => writer.run(await database.reader(fields).run()),
    increment: (writer: FileDFWriter, after = async () => {}) =>
      new IncrementalStrategy({ store }).run(async () => {
        await writer.run(await marked.run());
        await after();
      }),
  };
}
const large = () => source(12, 'x'.repeat(MIB));
const crash = () => Promise.reject(new Error('crash'));

describe('a file on S3', () => {
  it('takes one request if it is small, under a prefix of any text', async () => {
    const lake = folder(' é 日本/a=b%2F+&<c>?#');
    const sent: string[] = [];
    const client = clientWith((command, _, send) => (sent.push(command), send()));
    const { files } = await (await source()).snapshot(jsonl(`${lake.path}/`, client));
    expect(files).toEqual((await lake.names()).map((name) => `${lake.path}/${name}`));
    expect(await lake.ids()).toEqual(range(3));
    expect(sent.filter((command) => !/^(List|Get)/.test(command))).toEqual(['PutObject']);
  });

  it('goes in parts if it is large, though every answer is lost once', async () => {
    const lake = folder();
    const sizes: number[] = [];
    const client = clientWith(async (command, input, send) => {
      if (command === 'UploadPart') sizes.push(input.Body.length);
      if (command !== 'CreateMultipartUpload') await send();
      return send();
    });
    await (await large()).snapshot(jsonl(lake.path, client));
    expect(sizes.map((size) => Math.floor(size / MIB))).toEqual([5, 5, 2]);
    expect((await lake.rows()).map(({ _id, text }) => [_id, text.length])).toEqual(range(12).map((id) => [id, MIB]));
    expect(await lake.uploads()).toEqual([]);
  });

  it.each(['UploadPart', 'CompleteMultipartUpload'])('is absent, with its parts, if %s fails', async (failing) => {
    const lake = folder();
    const client = clientWith((command, _, send) => (command === failing ? crash() : send()));
    await expect((await large()).snapshot(jsonl(lake.path, client))).rejects.toThrow(`${lake.path}: crash`);
    expect([await lake.names(), await lake.uploads()]).toEqual([[], []]);
  });

  it('is absent if its rows fail, and their error passes', async () => {
    const lake = folder();
    async function* chunks() {
      yield Buffer.alloc(6 * MIB);
      await crash();
    }
    await expect(openStorage(lake.path, lake.s3).write('a', chunks())).rejects.toThrow(/^crash$/);
    expect([await lake.names(), await lake.uploads()]).toEqual([[], []]);
  });

  it('may reach nearly 5 TiB in the parts that S3 allows', () => {
    expect(range(10_000).reduce((sum, index) => sum + partSize(index), 0) / 2 ** 40).toBeGreaterThan(4.8);
    expect(partSize(9999)).toBeLessThan(2 ** 32);
    expect(() => partSize(10_000)).toThrow('10,000 parts');
  });

  it('is read from either end', async () => {
    const lake = folder();
    await Promise.all([lake.put('a', 'abcde'), lake.put('empty', '')]);
    const read = (name: string, from: 'start' | 'end', length: number) =>
      openStorage(lake.path, lake.s3)
        .read(name, { from, length })
        .then((bytes) => bytes && Buffer.from(bytes).toString());
    const parts = [read('a', 'start', 2), read('a', 'end', 2), read('a', 'end', 9), read('a', 'start', 9)];
    expect(await Promise.all(parts)).toEqual(['ab', 'de', 'abcde', 'abcde']);
    expect([await read('empty', 'end', 2), await read('gone', 'end', 2)]).toEqual(['', undefined]);
  });
});

describe('a folder on S3', () => {
  it('loses the files and uploads of a failed run, over 1,000 too, and nothing of its neighbour', async () => {
    const [lake, neighbour, { increment }] = [folder('a/b'), folder('a/bc'), await source()];
    await expect(increment(jsonl(lake.path, lake.s3), crash)).rejects.toThrow('crash');
    const stem = (await lake.names()).find((name) => name.startsWith('part-'))!.replace(/-\d+\.jsonl$/, '');
    for (const hundred of range(11))
      await Promise.all(range(92).map((n) => lake.put(`${stem}-${hundred * 100 + n + 1}.jsonl`)));
    await neighbour.put(`${stem}-0.jsonl`);
    for (const { prefix } of [lake, neighbour])
      await shared.client.createMultipartUpload({ Bucket: BUCKET, Key: `${prefix}/k=v/${stem}-9.jsonl` });

    await increment(jsonl(lake.path, lake.s3));
    expect([await lake.ids(), await lake.markers(), await lake.uploads()]).toEqual([range(3), [], []]);
    expect([(await neighbour.names()).length, (await neighbour.uploads()).length]).toEqual([1, 1]);
  });

  it('loses our uploads, and no others, once they have lain for a day', async () => {
    const lake = folder();
    for (const name of ['part-0a-0.jsonl', 'theirs.jsonl']) {
      const file = { Bucket: BUCKET, Key: `${lake.prefix}/${name}` };
      const { UploadId } = await shared.client.createMultipartUpload(file);
      await shared.client.uploadPart({ ...file, UploadId, PartNumber: 1, Body: 'x' });
    }
    await openStorage(lake.path, lake.s3).prepare();
    expect(await lake.uploads()).toHaveLength(2);
    const aged = clientWith(async (_, __, send) => {
      const answer = await send();
      for (const part of answer.output.Parts ?? []) part.LastModified = new Date(part.LastModified - 25 * 3_600_000);
      return answer;
    });
    await openStorage(lake.path, aged).prepare();
    expect(await lake.uploads()).toMatchObject([{ Key: `${lake.prefix}/theirs.jsonl` }]);
  });

  it('gives a marker to one of many rivals', async () => {
    const lake = folder();
    const [storage, marker] = [openStorage(lake.path, lake.s3), { name: 'm', state: 'writing' }];
    await storage.placeMarker(marker);
    const won = await Promise.all(range(12).map((n) => storage.claimMarker(marker, `won${n}`)));
    expect(won.filter(Boolean)).toHaveLength(1);
    await storage.removeMarker(marker);
    expect(await storage.markers()).toEqual([{ name: 'm', state: `won${won.indexOf(true)}` }]);
  });

  it('saves the mark when a conditional write is repeated', async () => {
    const [lake, { increment, store }] = [folder(), await source()];
    const client = clientWith((_, input, send) => (input.IfMatch ? send().then(send) : send()));
    await increment(jsonl(lake.path, client));
    expect([await lake.ids(), await lake.markers(), (await store.get('m'))?.value]).toEqual([range(3), [], 2]);
  });

  it('refuses a mark where conditions are ignored', async () => {
    const [lake, { increment }] = [folder(), await source()];
    const client = clientWith((_, input, send) => (delete input.IfMatch, send()));
    await expect(increment(jsonl(lake.path, client))).rejects.toThrow('does not honour conditional writes');
    expect(await lake.names()).toEqual([]);
  });

  it('follows changes through an outage', async () => {
    const [lake, { reader, items, store }] = [folder(), await source()];
    const away = { ...lake.s3, endpoint: `http://127.0.0.1:${await freePort()}`, maxAttempts: 1 };
    const changes = reader({ _id: t.integer() }, { hwm: { name: 'changes' } });
    const strategy = new ChangeStreamStrategy({ store, intervalMs: 20 });
    await strategy.run(async () => jsonl(lake.path, lake.s3).run(await changes.run()));
    await items.deleteOne({ _id: 1 });

    const stop = new AbortController();
    onTestFinished(() => stop.abort());
    let calls = 0;
    await strategy.follow(
      async () => {
        const { deleted } = await jsonl(lake.path, calls++ === 0 ? away : lake.s3).run(await changes.run());
        if (deleted) stop.abort();
      },
      { signal: stop.signal },
    );
    const rows = await lake.rows();
    expect([rows.length, rows.filter((row) => row._deleted).map((row) => row._id)]).toEqual([4, [1]]);
    expect((await lake.names()).filter((name) => !name.startsWith('part-'))).toEqual([
      expect.stringMatching(/^_tidemark\/_version-/),
    ]);
  });

  it('is out of reach for a process that has no writer for it', async () => {
    const lake = folder();
    vi.stubEnv('AWS_ENDPOINT_URL', lake.s3.endpoint);
    await expect(storageAt(lake.path).markers()).rejects.toThrow('no writer for it');
  });
});

describe('a writer for S3', () => {
  const login = (fields: object) => ({ credentials: { ...shared.server.settings.credentials, ...fields } });

  it.each<[string, () => object, string?]>([
    ['the bucket "missing" does not exist', () => ({}), 's3://missing/a'],
    ['refused the credentials (SignatureDoesNotMatch)', () => login({ secretAccessKey: 'hunter' })],
    ['refused the credentials (InvalidAccessKeyId)', () => login({ accessKeyId: 'nobody' })],
    ['refused the credentials', () => login({ accessKeyId: 'nobody', sessionToken: 'hunter' })],
    ['no credentials were found', () => ({ credentials: undefined })],
    ['no region is set', () => ({ region: undefined })],
    ['access is denied', () => login(shared.server.readOnlyCredentials)],
  ])('says %s, and shows no secret', async (said, settings, path) => {
    const lake = folder();
    const writer = jsonl(path ?? lake.path, { ...lake.s3, ...settings() });
    const error = await (await source()).snapshot(writer).catch((error) => error);
    expect([error.message, isTransient(error)]).toEqual([expect.stringContaining(said), false]);
    const shown = inspect([error, writer], { depth: 20, showHidden: true });
    expect(shown).not.toMatch(new RegExp(`hunter|${lake.s3.credentials.secretAccessKey}`));
  });

  // SeaweedFS has no regions and cannot be told to fail, so these answers are given to the SDK's parser.
  it.each([
    [301, 'PermanentRedirect', 'Set s3.region to "eu-west-1"', false],
    [400, 'AuthorizationHeaderMalformed', 'Set s3.region to "eu-west-1"', false],
    [503, 'SlowDown', 'unreachable or failing', true],
    [500, 'InternalError', 'unreachable or failing', true],
  ])('explains %i %s', async (statusCode, code, said, passes) => {
    const lake = folder();
    const body = Buffer.from(`<Error><Code>${code}</Code><Message>No</Message></Error>`);
    const response = { statusCode, headers: { 'x-amz-bucket-region': 'eu-west-1' }, body };
    const writer = jsonl(lake.path, {
      ...lake.s3,
      maxAttempts: 1,
      requestHandler: { handle: async () => ({ response }) },
    });
    const error = await (await source()).snapshot(writer).catch((error) => error);
    expect([error.message, isTransient(error)]).toEqual([expect.stringContaining(said), passes]);
  });

  it.each<[string, unknown, string]>([
    ['s3://', undefined, "bucket's name"],
    ['s3:/lake/a', undefined, "bucket's name"],
    ['s3://host:9000/lake', undefined, 's3.endpoint'],
    ['s3://key:hunter/2@lake/a', undefined, 'has a login'],
    ['s3://lake/a/../b', undefined, '".."'],
    ['s3://lake//a', undefined, '"//"'],
    ['s3a://lake/a', undefined, 's3a:// is not supported'],
    ['lake/a', {}, 'a folder on this machine'],
    ['s3://lake', 'hunter', 's3 must be an object'],
    ['s3://lake', { endpiont: 'http://127.0.0.1' }, 'Use endpoint'],
    ['s3://lake', { endpoint: '' }, 'endpoint is empty'],
    ['s3://lake', { endpoint: '127.0.0.1:9000' }, 'must be a URL'],
    ['s3://lake', { secretAccessKey: 'hunter' }, 'Use credentials.secretAccessKey'],
    ['s3://lake', { credentials: { secretAccessKey: 'hunter' } }, 'has no accessKeyId'],
  ])('refuses %s with %j', (path, s3, said) => {
    const make = () => jsonl(path, s3 as object);
    expect(make).toThrow(ConfigError);
    expect(make).toThrow(said);
    expect(make).not.toThrow('hunter');
  });
});
