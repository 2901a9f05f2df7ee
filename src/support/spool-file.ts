import { randomUUID } from 'node:crypto';
import { open, rm, type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isPassingDiskFault } from './disk-faults.js';
import { WriteError } from './errors.js';
import { messageOf, printable } from './text.js';
import { classified } from './transient.js';

/** A temporary file in which encoded rows wait. It gives back the pieces that were added, in their order. */
export class SpoolFile implements AsyncIterable<Buffer> {
  private readonly sizes: number[] = [];

  private constructor(
    private readonly file: FileHandle,
    private readonly fail: (cause: unknown) => never,
  ) {}

  /** `activity` finishes "while they …". */
  static async open(target: string, activity: string): Promise<SpoolFile> {
    const fail = (cause: unknown): never => {
      const error = new WriteError(
        `${printable(target)}: cannot keep the rows in a temporary file while they ${activity}: ${messageOf(cause)}. Make room there, or set TMPDIR.`,
        { target, written: 0, cause, reason: 'temporaryFileFailed' },
      );
      throw isPassingDiskFault(cause) ? classified(error, 'transient') : error;
    };
    const path = join(tmpdir(), `tidemark-${randomUUID()}.rows`);
    const file = await open(path, 'ax+', 0o600).catch(fail);
    // An open file outlives its name, so even a killed process leaves nothing behind.
    await rm(path).catch((cause) => file.close().then(() => fail(cause)));
    return new SpoolFile(file, fail);
  }

  async add(bytes: Uint8Array): Promise<void> {
    await this.file.appendFile(bytes).catch(this.fail);
    this.sizes.push(bytes.length);
  }

  [Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    return this.pieces((size) => Buffer.alloc(size));
  }

  /** The same, where each piece is valid only until the next. A fast reader would outrun the garbage collector otherwise. */
  borrowedPieces(): AsyncGenerator<Buffer> {
    const shared = Buffer.alloc(this.sizes.reduce((largest, size) => Math.max(largest, size), 0));
    return this.pieces((size) => shared.subarray(0, size));
  }

  async readInto(buffer: Uint8Array, position: number): Promise<void> {
    const { bytesRead } = await this.file.read(buffer, 0, buffer.length, position).catch(this.fail);
    if (bytesRead < buffer.length) this.fail('it ends too soon');
  }

  close(): Promise<void> {
    return this.file.close();
  }

  private async *pieces(bufferOf: (size: number) => Buffer): AsyncGenerator<Buffer> {
    let position = 0;
    for (const size of this.sizes) {
      const buffer = bufferOf(size);
      await this.readInto(buffer, position);
      position += size;
      yield buffer;
    }
  }
}
