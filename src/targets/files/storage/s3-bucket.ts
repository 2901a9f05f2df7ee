import type * as Sdk from '@aws-sdk/client-s3';
import { loadPeer } from '../../../support/peer.js';
import { noneIfGone } from './s3-errors.js';
import { isClient } from './s3-settings.js';

/** The SDK would wait for ever on a store that has gone silent. */
const TIMEOUTS = { connectionTimeout: 30_000, socketTimeout: 120_000 };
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
    this.#client ??= isClient(this.#s3) ? (this.#s3 as Sdk.S3Client) : this.newClient(sdk);
    const Command = Reflect.get(sdk as object, `${name}Command`) as new (input: object) => never;
    return this.#client.send(new Command({ ...input, Bucket: this.name }));
  }

  /** With a delimiter, it leaves out the keys that have one after the prefix. */
  async *keys(Prefix: string, Delimiter?: '/'): AsyncGenerator<string> {
    let ContinuationToken: string | undefined;
    do {
      const page = await this.send('ListObjectsV2', { Prefix, Delimiter, ContinuationToken });
      for (const { Key } of page.Contents ?? []) yield Key!;
      ContinuationToken = page.IsTruncated ? page.NextContinuationToken : undefined;
    } while (ContinuationToken);
  }

  async remove(keys: readonly string[]): Promise<void> {
    for (let from = 0; from < keys.length; from += MAX_KEYS_TO_DELETE) {
      const Objects = keys.slice(from, from + MAX_KEYS_TO_DELETE).map((Key) => ({ Key }));
      // The request succeeds even if every key fails.
      const { Errors } = await this.send('DeleteObjects', { Delete: { Objects, Quiet: true } });
      const fault = Errors?.find(({ Code }) => Code !== 'NoSuchKey');
      if (fault) throw Object.assign(new Error(`${fault.Key} was not removed: ${fault.Message}`), { name: fault.Code });
    }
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

  private newClient({ S3Client }: typeof Sdk): Sdk.S3Client {
    const { credentials, ...settings } = this.#s3 as Sdk.S3ClientConfig;
    return new S3Client({
      requestHandler: TIMEOUTS,
      ...settings,
      // The client adds to the object that it is given.
      ...(credentials && { credentials: typeof credentials === 'function' ? credentials : { ...credentials } }),
    });
  }
}
