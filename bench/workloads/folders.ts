import { createReadStream } from 'node:fs';
import { mkdtemp, readdir, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const NEWLINE = 0x0a;

async function rowsIn(file: string): Promise<number> {
  if (file.endsWith('.parquet')) {
    const { asyncBufferFromFile, parquetMetadataAsync } = await import('hyparquet');
    return Number((await parquetMetadataAsync(await asyncBufferFromFile(file))).num_rows);
  }
  let lines = 0;
  for await (const chunk of createReadStream(file) as AsyncIterable<Buffer>)
    for (let at = chunk.indexOf(NEWLINE); at >= 0; at = chunk.indexOf(NEWLINE, at + 1)) lines++;
  return lines;
}

/** Gives `write` an empty folder, and measures the files that it then holds. */
export async function writtenTo(
  write: (folder: string) => Promise<unknown>,
): Promise<{ rows: number; outputMB: number }> {
  const folder = await mkdtemp(join(tmpdir(), 'tidemark-bench-'));
  try {
    await write(folder);
    const written = { rows: 0, outputMB: 0 };
    for (const name of (await readdir(folder)).filter((name) => /\.(parquet|jsonl)$/.test(name))) {
      written.rows += await rowsIn(join(folder, name));
      written.outputMB += (await stat(join(folder, name))).size / 1e6;
    }
    return written;
  } finally {
    await rm(folder, { recursive: true });
  }
}
