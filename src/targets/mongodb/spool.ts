import { randomUUID } from 'node:crypto';
import { open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { documentsOfSequence, type RawDocuments } from '../../bson/documents.js';
import { WriteError } from '../../support/errors.js';
import { MIB } from '../../support/limits.js';
import { messageOf, printable } from '../../support/text.js';
import { bytesOf } from './requests.js';

/** How much waits in memory. */
const HELD_BYTES = 4 * MIB;

/** Gives the first request only when all have passed `check`. They wait on disk, since a second read may give other rows. */
export function checkedFirst(
  requests: AsyncIterable<RawDocuments>,
  target: string,
  check: (request: RawDocuments) => Promise<void>,
): AsyncGenerator<RawDocuments> {
  return spooled(requests, target, { check });
}

/** Gives the first request only when all have come and `first` has run, unless they are many and it `mayWait` until after them. */
export async function* heldBack(
  requests: AsyncIterable<RawDocuments>,
  target: string,
  first: () => Promise<void>,
  mayWait: () => Promise<boolean>,
): AsyncGenerator<RawDocuments> {
  const iterator = requests[Symbol.asyncIterator]();
  const held: RawDocuments[] = [];
  async function* all(): AsyncGenerator<RawDocuments> {
    while (held.length > 0) yield held.shift()!;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  try {
    for (let bytes = 0; bytes < HELD_BYTES; bytes += held.at(-1)!.input.bytes.length) {
      const next = await iterator.next();
      if (next.done) {
        await first();
        return yield* held;
      }
      held.push(next.value);
    }
    yield* (await mayWait()) ? all() : spooled(all(), target, { whenWhole: first });
  } finally {
    await iterator.return?.();
  }
}

async function* spooled(
  requests: AsyncIterable<RawDocuments>,
  target: string,
  { check, whenWhole }: { check?(request: RawDocuments): Promise<void>; whenWhole?(): Promise<void> },
): AsyncGenerator<RawDocuments> {
  const fail = (cause: unknown): never => {
    throw new WriteError(
      `${printable(target)}: cannot keep the rows in a temporary file while they ${check ? 'are checked' : 'wait for the deletes'}: ${messageOf(cause)}. Make room there, or set TMPDIR.`,
      { target, written: 0, cause },
    );
  };
  const path = join(tmpdir(), `tidemark-${randomUUID()}.bson`);
  const file = await open(path, 'ax+', 0o600).catch(fail);
  try {
    // An open file outlives its name, so even a killed process leaves nothing behind.
    await rm(path).catch(fail);
    const sizes: number[] = [];
    for await (const request of requests) {
      await check?.(request);
      const bytes = bytesOf(request);
      await file.appendFile(bytes).catch(fail);
      sizes.push(bytes.length);
    }
    await whenWhole?.();
    let position = 0;
    for (const size of sizes) {
      const { buffer, bytesRead } = await file.read(Buffer.alloc(size), 0, size, position).catch(fail);
      if (bytesRead < size) fail('it ends too soon');
      position += size;
      yield documentsOfSequence(buffer);
    }
  } finally {
    await file.close();
  }
}
