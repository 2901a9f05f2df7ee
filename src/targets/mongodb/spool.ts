import { documentsOfSequence, type RawDocuments } from '../../bson/documents.js';
import { MIB } from '../../support/limits.js';
import { SpoolFile } from '../../support/spool-file.js';
import { bytesOf } from './requests.js';

const MAX_MEMORY = 4 * MIB;

/** Reads all requests before it gives the first. Those beyond the memory limit wait on disk. `why` finishes "while they …". */
export async function* spooled(
  requests: AsyncIterable<RawDocuments>,
  target: string,
  why: string,
): AsyncGenerator<RawDocuments> {
  const inMemory: RawDocuments[] = [];
  let size = 0;
  let file: SpoolFile | undefined;
  try {
    for await (const request of requests) {
      if (size < MAX_MEMORY) inMemory.push(request);
      else await (file ??= await SpoolFile.open(target, why)).add(bytesOf(request));
      size += request.input.bytes.length;
    }
    yield* inMemory;
    for await (const bytes of file ?? []) yield documentsOfSequence(bytes);
  } finally {
    await file?.close();
  }
}
