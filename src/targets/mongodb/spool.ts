import { documentsOfSequence, type RawDocuments } from '../../bson/documents.js';
import { MIB } from '../../support/limits.js';
import { SpoolFile } from '../spool-file.js';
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
  const file = await SpoolFile.open(target, check ? 'are checked' : 'wait for the deletes');
  try {
    for await (const request of requests) {
      await check?.(request);
      await file.add(bytesOf(request));
    }
    await whenWhole?.();
    for await (const bytes of file) yield documentsOfSequence(bytes);
  } finally {
    await file.close();
  }
}
