import { setTimeout as sleep } from 'node:timers/promises';
import type * as Sdk from '@aws-sdk/client-s3';
import { loadPeer } from '../../../support/peer.js';
import { DELAYS_MS } from './s3-delays.js';
import { isPassingCode, noneIfGone } from './s3-errors.js';
import { S3Request, SilenceError, type Command } from './s3-request.js';
import { isClient } from './s3-settings.js';

const REMOVE_TRIES = 3;
const MAX_KEYS_TO_DELETE = 1000;

type Commands = {
  [Key in keyof typeof Sdk as Key extends `${infer Name}Command` ? Name : never]: (typeof Sdk)[Key];
};
type Exchange<Name extends keyof Commands> = Commands[Name] extends new (
  input: never,
) => Sdk.$Command<infer Input, infer Output, Sdk.S3ClientResolvedConfig, Sdk.ServiceInputTypes, Sdk.ServiceOutputTypes>
  ? { input: Omit<Input, 'Bucket'>; output: Output }
  : never;

export interface Upload {
  readonly Key: string;
  readonly UploadId: string;
}

/** The requests to one bucket. The SDK is loaded for the first, and idle sockets keep no process alive. */
export class Bucket {
  readonly #s3: object;
  #sdk: typeof Sdk | undefined;
  #client: Sdk.S3Client | undefined;

  constructor(
    private readonly name: string,
    s3: object = {},
  ) {
    this.#s3 = s3;
  }

  async send<Name extends keyof Commands>(
    name: Name,
    input: Exchange<Name>['input'],
  ): Promise<Exchange<Name>['output']> {
    const sdk = (this.#sdk ??= loadPeer<typeof Sdk>('@aws-sdk/client-s3', 'A path on S3'));
    const client = (this.#client ??= isClient(this.#s3) ? (this.#s3 as Sdk.S3Client) : this.newClient(sdk));
    const Command = Reflect.get(sdk as object, `${name}Command`) as new (input: object) => Command;
    const attempt = (patience: number): Promise<unknown> =>
      new S3Request(name, new Command({ ...input, Bucket: this.name })).send(client, patience);
    // Either the connection is dead, and a new one will do, or the store needs longer.
    const output = await attempt(1).catch((error) =>
      error instanceof SilenceError ? attempt(2) : Promise.reject(error),
    );
    return output as Exchange<Name>['output'];
  }

  /** With a delimiter, it leaves out the keys that have one after the prefix. */
  async *keys(Prefix: string, Delimiter?: '/'): AsyncGenerator<string> {
    for await (const { Key } of this.objects({ Prefix, Delimiter })) yield Key!;
  }

  async *objects(query: Exchange<'ListObjectsV2'>['input']): AsyncGenerator<Sdk._Object> {
    let ContinuationToken: string | undefined;
    do {
      const page = await this.send('ListObjectsV2', { ...query, ContinuationToken });
      yield* page.Contents ?? [];
      ContinuationToken = page.IsTruncated ? page.NextContinuationToken : undefined;
    } while (ContinuationToken);
  }

  async remove(keys: readonly string[]): Promise<void> {
    for (let from = 0; from < keys.length; from += MAX_KEYS_TO_DELETE)
      await this.removeBatch(keys.slice(from, from + MAX_KEYS_TO_DELETE));
  }

  /** The multipart uploads that are neither complete nor aborted. */
  async uploads(Prefix: string): Promise<(Upload & Sdk.MultipartUpload)[]> {
    const uploads: Sdk.MultipartUpload[] = [];
    for (let after = {}; ;) {
      const page = await this.send('ListMultipartUploads', { Prefix, ...after });
      uploads.push(...(page.Uploads ?? []));
      if (!page.IsTruncated) return uploads as (Upload & Sdk.MultipartUpload)[];
      after = { KeyMarker: page.NextKeyMarker, UploadIdMarker: page.NextUploadIdMarker };
    }
  }

  async abort({ Key, UploadId }: Upload): Promise<void> {
    await this.send('AbortMultipartUpload', { Key, UploadId }).catch(noneIfGone);
  }

  /** The request succeeds even if every key fails, so the SDK does not repeat it. */
  private async removeBatch(keys: readonly string[], tries: number = 1): Promise<void> {
    const Objects = keys.map((Key) => ({ Key }));
    const { Errors = [] } = await this.send('DeleteObjects', { Delete: { Objects, Quiet: true } });
    const faults = Errors.filter(({ Code }) => Code !== 'NoSuchKey');
    if (faults.length === 0) return;
    const lasting = faults.find(({ Code }) => !isPassingCode(Code));
    if (lasting || tries === REMOVE_TRIES) {
      const { Key, Code, Message } = lasting ?? faults[0];
      throw Object.assign(new Error(`${Key} was not removed: ${Message}`), { name: Code });
    }
    await sleep(DELAYS_MS.removePause * 2 ** (tries - 1));
    await this.removeBatch(
      faults.map(({ Key }) => Key!),
      tries + 1,
    );
  }

  private newClient({ S3Client }: typeof Sdk): Sdk.S3Client {
    const { credentials, ...settings } = this.#s3 as Sdk.S3ClientConfig;
    return new S3Client({
      ...settings,
      // The client adds to the object that it is given.
      ...(credentials && { credentials: typeof credentials === 'function' ? credentials : { ...credentials } }),
    });
  }
}
