import { isUtf8 } from 'node:buffer';
import { readFile } from 'node:fs/promises';
import { tableFromIPC } from 'apache-arrow';
import { asyncBufferFromFile, parquetMetadataAsync } from 'hyparquet';
import { FileDFWriter, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { isShortUtf8 } from '../../src/bson/validate.js';
import { startProgram } from '../support/processes.js';
import { range, withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

it('checks UTF-8 as Node does, at every boundary of the encoding', () => {
  const edges = [
    0x00, 0x7f, 0x80, 0x8f, 0x90, 0x9f, 0xa0, 0xbf, 0xc0, 0xc1, 0xc2, 0xdf, 0xe0, 0xe1, 0xed, 0xef, 0xf0, 0xf1, 0xf4,
    0xf5,
  ];
  let texts: number[][] = [[]];
  for (let length = 1; length <= 4; length++) {
    texts = texts.flatMap((text) => edges.map((byte) => [...text, byte]));
    expect(
      texts.filter(
        (text) => isShortUtf8(Uint8Array.from([...text, 0x80]), 0, length) !== isUtf8(Uint8Array.from(text)),
      ),
    ).toEqual([]);
  }
});

const SLOW_READ = expect.stringContaining('reading is slower');
const SLOW_WRITE = expect.stringContaining('writing is slower');
const renaming = (RENAMED_MEMBER) => ({
  NODE_OPTIONS: `--import ${new URL('../support/rename-internal.js', import.meta.url)}`,
  RENAMED_MEMBER,
});

it.each([
  ['without code generation', 'copy-rows', { NODE_OPTIONS: '--disallow-code-generation-from-strings' }, []],
  ['on a driver with no raw replies or sequences', 'changed-driver', {}, [SLOW_READ, SLOW_WRITE]],
  ['on a driver that renamed fetchBatch', 'copy-rows', renaming('fetchBatch'), [SLOW_READ]],
  ['on a driver that renamed documents', 'copy-rows', renaming('documents'), [SLOW_READ]],
  ['with a client from another copy of the driver', 'second-driver', {}, [expect.stringContaining('another copy')]],
])('copies the same rows %s', async (_, program, env, warnings) => {
  const rows = range(2500).map((_id) => (_id % 7 === 0 ? { _id } : { _id, v: `é${_id}`, list: [_id, 1] }));
  const { uri, db } = await withItems(rows);
  expect(await startProgram(program, uri, env).next()).toEqual({ rows, warnings });
  expect(await db.collection('copy').find().toArray()).toEqual(rows);
});

describe('the size of batches', () => {
  const fields = { _id: t.integer(), text: t.string() };
  const documents = range(5000).map((_id) => ({ _id, text: 'x'.repeat(1000) }));

  async function sizesOf(reader) {
    const sizes = [];
    for await (const batch of await reader.run()) sizes.push(batch.numRows);
    return sizes;
  }

  it('is about 2 MiB for large documents, unless a limit is named', async () => {
    const { reader } = await withItems(documents);
    expect(await sizesOf(reader(fields))).toEqual([2046, 2046, 908]);
    expect(await sizesOf(reader(fields, { options: { batchSize: 4500 } }))).toEqual([4500, 500]);
    expect(await sizesOf(reader(fields, { options: { maxBatchBytes: 16 * 2 ** 20 } }))).toEqual([5000]);
  });

  it('is 16,384 rows for small ones', async () => {
    const { reader } = await withItems(range(17_000).map((_id) => ({ _id, text: 'x'.repeat(200) })));
    expect(await sizesOf(reader(fields))).toEqual([16_384, 616]);
  });

  it("stays full for an Arrow file, and does not cut Parquet's row groups", async () => {
    const { reader } = await withItems(documents);
    const frame = (await reader(fields).run()).filter(() => true);
    const { files } = await new FileDFWriter({ path: await tempFolder(), format: 'parquet' }).run(frame);
    const { row_groups } = await parquetMetadataAsync(await asyncBufferFromFile(files[0]));
    expect(row_groups.map((group) => group.num_rows)).toEqual([5000n]);
    const arrow = await new FileDFWriter({ path: await tempFolder(), format: 'arrow' }).run(frame);
    expect(tableFromIPC(await readFile(arrow.files[0])).batches.map(({ numRows }) => numRows)).toEqual([5000]);
  });
});
