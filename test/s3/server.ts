import { randomBytes } from 'node:crypto';
import { paginateListObjectsV2, S3 } from '@aws-sdk/client-s3';
import { afterAll, beforeAll, beforeEach, vi } from 'vitest';
import { startS3, type S3Server } from '../../servers/seaweedfs.js';

export const BUCKET = 'lake';

/** Keeps the SDK from the machine's own profiles, and from any host but the one that it is given. */
const ISOLATED = {
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_CONFIG_FILE: '/dev/null',
  AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
  AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
};

function isolate(): void {
  for (const name of Object.keys(process.env)) if (name.startsWith('AWS_')) vi.stubEnv(name, undefined);
  for (const [name, value] of Object.entries(ISOLATED)) vi.stubEnv(name, value);
}

export const shared = {} as { server: S3Server; client: S3 };
beforeAll(async () => {
  isolate();
  shared.server = await startS3();
  shared.client = new S3(structuredClone(shared.server.settings));
  await shared.server.makeBucket(BUCKET);
});
beforeEach(isolate);
afterAll(() => shared.server?.stop());

/** A folder of the running test's own, as the plain SDK sees it. */
export function folder(prefix = randomBytes(6).toString('hex')) {
  const { client, server } = shared;
  const [Bucket, Prefix] = [BUCKET, `${prefix}/`];
  const names = async (): Promise<string[]> => {
    const found: string[] = [];
    for await (const { Contents = [] } of paginateListObjectsV2({ client }, { Bucket, Prefix }))
      found.push(...Contents.map(({ Key }) => Key!.slice(Prefix.length)));
    return found.filter((name) => !/(^|\/)$/.test(name)).sort();
  };
  const textOf = async (name: string) =>
    (await client.getObject({ Bucket, Key: Prefix + name })).Body!.transformToString();
  const rows = async (): Promise<any[]> => {
    const texts = await Promise.all((await names()).filter((name) => name.endsWith('.jsonl')).map(textOf));
    return texts.flatMap((text) => text.trimEnd().split('\n')).map((line) => JSON.parse(line));
  };
  return {
    prefix,
    path: `s3://${BUCKET}/${prefix}`,
    s3: server.settings,
    names,
    rows,
    ids: async () => (await rows()).map(({ _id }) => _id as number).sort((a, b) => a - b),
    markers: async () => (await names()).filter((name) => name.includes('_run-')),
    put: (name: string, Body = 'x') => client.putObject({ Bucket, Key: Prefix + name, Body: Buffer.from(Body) }),
    uploads: async () => (await client.listMultipartUploads({ Bucket, Prefix })).Uploads ?? [],
  };
}

/** A client whose requests pass through `around` on their way to the server. */
export function clientWith(around: (command: string, input: any, send: () => Promise<any>) => Promise<any>): S3 {
  const client = new S3(structuredClone(shared.server.settings));
  client.middlewareStack.add(
    (next, { commandName }) =>
      (args) =>
        around(commandName!.replace(/Command$/, ''), args.input, () => next(args)),
    { step: 'initialize' },
  );
  return client;
}
