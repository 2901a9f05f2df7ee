import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { mkdtemp, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { S3 } from '@aws-sdk/client-s3';
import { findServer } from './find-server.js';
import { freePort } from './free-port.js';
import { onExit } from './on-exit.js';

interface Credentials {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
}

export interface S3Server {
  /** For the AWS SDK's client. */
  readonly settings: {
    readonly endpoint: string;
    readonly region: string;
    readonly forcePathStyle: true;
    readonly credentials: Credentials;
  };
  /** Those of a user who may read and list, but not write. */
  readonly readOnlyCredentials: Credentials;
  /** Returns once the bucket takes writes at full speed. For the first, that is 15 seconds after the start. */
  makeBucket(name: string): Promise<void>;
  stop(): Promise<void>;
}

const HOST = '127.0.0.1';
const START_MS = 60_000;

function findWeed(): Promise<string> {
  return findServer({
    executable: 'weed',
    conda: { name: 'seaweedfs', version: '4.18', executable: 'weed' },
    remedy: 'Install SeaweedFS 4.18 or later, and put weed on the PATH.',
  });
}

function newCredentials(): Credentials {
  return { accessKeyId: randomBytes(10).toString('hex'), secretAccessKey: randomBytes(20).toString('hex') };
}

function identity(name: string, { accessKeyId, secretAccessKey }: Credentials, actions: string[]): object {
  return { name, credentials: [{ accessKey: accessKeyId, secretKey: secretAccessKey }], actions };
}

/** Each of the four services has a port for HTTP and one for gRPC. That of S3's HTTP comes first. */
async function portFlags(): Promise<{ port: number; flags: string[]; sockets: string[] }> {
  const services = ['s3', 'master', 'volume', 'filer'];
  const names = services.flatMap((service) => [`${service}.port`, `${service}.port.grpc`]);
  const found = new Set<number>();
  while (found.size < names.length) found.add(await freePort());
  const ports = [...found];
  return {
    port: ports[0],
    flags: names.map((name, i) => `-${name}=${ports[i]}`),
    // No flag moves these.
    sockets: services.map((service, i) => `/tmp/seaweedfs-${service}-grpc-${ports[2 * i + 1]}.sock`),
  };
}

/** Starts a SeaweedFS on the loopback interface, with its data in a folder that `stop` removes. */
export async function startS3(): Promise<S3Server> {
  const [executable, { port, flags, sockets }] = [await findWeed(), await portFlags()];
  const folder = await mkdtemp(join(tmpdir(), 'tidemark-s3-'));
  const [credentials, readOnlyCredentials] = [newCredentials(), newCredentials()];
  const identities = [
    identity('owner', credentials, ['Admin', 'Read', 'List', 'Write']),
    identity('reader', readOnlyCredentials, ['Read', 'List']),
  ];
  await writeFile(join(folder, 's3.json'), JSON.stringify({ identities }));
  const server = spawn(
    executable,
    [
      ...['-logtostderr', 'server', `-dir=${folder}`, `-ip=${HOST}`, `-ip.bind=${HOST}`, ...flags],
      ...['-master.peers=none', '-master.telemetry=false', '-master.volumeSizeLimitMB=1024'],
      // Each bucket takes volumes of its own, which use no space until they are written.
      ...['-volume.max=1000', '-volume.minFreeSpace=100MiB', '-filer.localSocket=filer.sock'],
      ...['-s3', '-s3.config=s3.json', '-s3.port.iceberg=0', '-s3.localSocket=s3.sock'],
    ],
    // It would take a user from the AWS variables, and settings from the home folder.
    { cwd: folder, env: { HOME: folder }, stdio: ['ignore', 'ignore', 'pipe'] },
  );
  let log = '';
  server.stderr.on('data', (chunk) => (log = (log + chunk).slice(-4000)));
  const removeFiles = (): void => {
    for (const path of [folder, ...sockets]) rmSync(path, { recursive: true, force: true, maxRetries: 3 });
  };
  const ended = once(server, 'close').finally(onExit(() => (server.kill('SIGKILL'), removeFiles())));

  const settings = {
    endpoint: `http://${HOST}:${port}`,
    region: 'us-east-1',
    forcePathStyle: true,
    credentials,
  } as const;
  // The client adds to the credentials that it is given.
  const client = new S3({ ...structuredClone(settings), maxAttempts: 1 });
  const makeBucket = async (Bucket: string): Promise<void> => {
    await client.createBucket({ Bucket });
    // SeaweedFS holds this write until its master has warmed up.
    const Key = 'ready';
    await client.putObject({ Bucket, Key, Body: Key });
    await client.deleteObject({ Bucket, Key });
  };
  const stop = async (): Promise<void> => {
    client.destroy();
    server.kill('SIGKILL');
    await ended.finally(removeFiles);
  };

  // It listens before it can store anything.
  for (const deadline = Date.now() + START_MS; ; await sleep(50)) {
    try {
      await client.createBucket({ Bucket: 'ready' }).catch(() => {});
      await client.putObject({ Bucket: 'ready', Key: 'ready', Body: 'ready' });
      return { settings, readOnlyCredentials, makeBucket, stop };
    } catch (cause) {
      if (server.exitCode === null && server.signalCode === null && Date.now() < deadline) continue;
      await stop();
      throw new Error(`SeaweedFS did not start on port ${port}.\n${log}`, { cause });
    }
  }
}
