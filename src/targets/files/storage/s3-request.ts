import { getFips, hash } from 'node:crypto';
import type { Agent } from 'node:http';
import { Readable } from 'node:stream';
import type * as Sdk from '@aws-sdk/client-s3';
import { DELAYS_MS, SILENT_TICKS, SILENT_TICKS_IF_LARGE } from './s3-delays.js';
import { isPassingCode } from './s3-errors.js';

const SLICE_BYTES = 64 * 1024;
const LARGE_BYTES = 32 * 1024;

/** The parts of the SDK's HTTP request and response that we use. */
interface HttpRequest {
  headers: Record<string, string>;
  body?: unknown;
}
interface HttpResponse {
  statusCode: number;
  body?: unknown;
}

export type Command = Parameters<Sdk.S3Client['send']>[0];

/** Its name is the one that the SDK gives to a time-out. */
export class SilenceError extends Error {
  override readonly name = 'TimeoutError';
}

/**
 * One command on its way through the SDK, which is given up once no byte moves. The SDK's own time-outs will not do:
 * a user's client may have none, and in older versions they end with a reply's headers.
 */
export class S3Request {
  private silentTicks = 0;
  private isLarge: boolean;

  constructor(
    private readonly name: string,
    private readonly command: Command,
  ) {
    this.isLarge = name === 'CompleteMultipartUpload';
    if (name === 'DeleteObjects' && !getFips()) {
      command.middlewareStack.add((next) => (args) => (useMd5(args.request as HttpRequest), next(args)), {
        step: 'build',
        priority: 'low',
      });
    }
    // The innermost step, which each of the SDK's attempts passes once it is signed.
    command.middlewareStack.add(
      (next) => async (args) => {
        const result = await next({ ...args, request: this.watchedRequest(args.request as HttpRequest) });
        await this.readReply(result.response as HttpResponse);
        return result;
      },
      { step: 'deserialize', priority: 'low' },
    );
  }

  /** `patience` multiplies the silence that is allowed. */
  async send(client: Sdk.S3Client, patience: number): Promise<unknown> {
    const abort = new AbortController();
    let timer: NodeJS.Timeout | undefined;
    const silence = new Promise<never>((_, reject) => {
      timer = setInterval(() => {
        const limit = patience * (this.isLarge ? SILENT_TICKS_IF_LARGE : SILENT_TICKS);
        if (++this.silentTicks <= limit) return;
        reject(new SilenceError(`${this.name} moved no byte for ${(limit * DELAYS_MS.tick) / 1000} s`));
        abort.abort();
        closeIdleSockets(client);
      }, DELAYS_MS.tick);
    });
    try {
      return await Promise.race([silence, client.send(this.command, { abortSignal: abort.signal })]);
    } finally {
      clearInterval(timer);
    }
  }

  /** A large body goes in slices, each of which the socket takes only when it has room. */
  private watchedRequest(request: HttpRequest): HttpRequest {
    this.silentTicks = 0;
    const { body } = request;
    if (typeof body === 'string' || body instanceof Uint8Array) this.isLarge ||= body.length > LARGE_BYTES;
    if (!(body instanceof Uint8Array) || body.length <= SLICE_BYTES) return request;
    // A copy, since the SDK's next attempt needs the bytes.
    const copy: HttpRequest = Object.assign(Object.create(Object.getPrototypeOf(request)), request);
    copy.body = Readable.from(this.slices(body), { objectMode: false });
    return copy;
  }

  private *slices(body: Uint8Array): Generator<Uint8Array> {
    for (let from = 0; from < body.length; from += SLICE_BYTES) {
      this.silentTicks = 0;
      yield body.subarray(from, from + SLICE_BYTES);
    }
  }

  /** Reads the whole reply here, so that the SDK also repeats a request whose reply breaks off. */
  private async readReply(response: HttpResponse): Promise<void> {
    this.silentTicks = 0;
    if (!(Symbol.asyncIterator in Object(response.body))) return;
    let chunks: Uint8Array[] = [];
    for await (const chunk of response.body as AsyncIterable<Uint8Array>) {
      this.silentTicks = 0;
      chunks.push(chunk);
    }
    const isXml = response.statusCode === 200 && this.name !== 'GetObject';
    const error = isXml ? errorIn(this.name, Buffer.concat(chunks).toString()) : undefined;
    if (error) {
      response.statusCode = isPassingCode(/<Code>(\w+)</.exec(error)?.[1]) ? 503 : 400;
      chunks = [Buffer.from(error)];
    }
    response.body = Readable.from(chunks, { objectMode: false });
  }
}

/** S3 may send 200, then spaces while it works, then an error. The SDK takes some such replies for a success. */
function errorIn(name: string, reply: string): string | undefined {
  const xml = reply.replace(/^\s*<\?xml[^>]*>/, '').trim();
  if (/^<Error[\s>]/.test(xml)) return xml;
  if (xml === '' && name === 'CompleteMultipartUpload')
    return '<Error><Code>InternalError</Code><Message>The reply ended without a result</Message></Error>';
  return undefined;
}

/** Every store takes Content-MD5 for DeleteObjects. Many, such as MinIO before 2025, lack the SDK's newer checksums. */
function useMd5({ headers, body }: HttpRequest): void {
  for (const name of Object.keys(headers))
    if (/^x-amz-(sdk-)?checksum-|^content-md5$/i.test(name)) delete headers[name];
  headers['content-md5'] = hash('md5', body as string | Uint8Array, 'base64');
}

/** What silenced one connection, such as a firewall that forgot it, has likely silenced those in the pool too. */
function closeIdleSockets(client: Sdk.S3Client): void {
  const handler = client.config?.requestHandler as { httpHandlerConfigs?(): Record<string, Agent | undefined> };
  const { httpAgent, httpsAgent } = handler?.httpHandlerConfigs?.() ?? {};
  for (const agent of [httpAgent, httpsAgent])
    for (const socket of Object.values(agent?.freeSockets ?? {}).flat()) socket?.destroy();
}
