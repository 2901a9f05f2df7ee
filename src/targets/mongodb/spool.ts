import { randomUUID } from 'node:crypto';
import { open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { documentsOfSequence, type RawDocuments } from '../../bson/documents.js';
import { WriteError } from '../../support/errors.js';
import { messageOf, printable } from '../../support/text.js';
import { bytesOf } from './requests.js';

/** Gives the first request only when all have passed `check`. They wait on disk, since a second read may give other rows. */
export async function* checkedFirst(
  requests: AsyncIterable<RawDocuments>,
  target: string,
  check: (request: RawDocuments) => Promise<void>,
): AsyncGenerator<RawDocuments> {
  const fail = (cause: unknown): never => {
    throw new WriteError(
      `${printable(target)}: cannot keep the rows in a temporary file while they are checked: ${messageOf(cause)}. Make room there, or set TMPDIR.`,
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
      await check(request);
      const bytes = bytesOf(request);
      await file.appendFile(bytes).catch(fail);
      sizes.push(bytes.length);
    }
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
