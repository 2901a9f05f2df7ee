import { readFile } from 'node:fs/promises';
import { Double, Long } from 'mongodb';
import { FileDFWriter, t } from 'tidemark';
import { expect, it } from 'vitest';
import { hasPip, readWithPyarrow } from '../../support/pyarrow.js';
import { withItems } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';

const ORIGINALS = ['{"_id": 1, "n": "many"}', '{"_id": 3, "n": 3, "more": [5.0, {"$numberLong": "9007199254740993"}]}'];

async function fileIn(format: FileDFWriter['format']): Promise<string> {
  const { reader } = await withItems([
    { _id: 0, n: 0 },
    { _id: 1, n: 'many' },
    { _id: 2, n: 2 },
    { _id: 3, n: 3, more: [new Double(5), Long.fromString('9007199254740993')] },
  ]);
  const frame = await reader({ _id: t.integer(), n: t.integer().nullable(), _rescued: t.rescued() }).run();
  return (await new FileDFWriter({ path: await tempFolder(), format }).run(frame)).files[0];
}

it.skipIf(!hasPip).each(['parquet', 'arrow'] as const)('%s holds an original as Extended JSON', async (format) => {
  expect((await readWithPyarrow([await fileIn(format)]))[0]).toEqual([
    { _id: 0, n: 0, _rescued: null },
    { _id: 1, n: null, _rescued: ORIGINALS[0] },
    { _id: 2, n: 2, _rescued: null },
    { _id: 3, n: 3, _rescued: ORIGINALS[1] },
  ]);
});

it('jsonl holds an original as a document', async () => {
  expect((await readFile(await fileIn('jsonl'), 'utf8')).trimEnd().split('\n')).toEqual([
    '{"_id": 0, "n": 0, "_rescued": null}',
    `{"_id": 1, "n": null, "_rescued": ${ORIGINALS[0]}}`,
    '{"_id": 2, "n": 2, "_rescued": null}',
    `{"_id": 3, "n": 3, "_rescued": ${ORIGINALS[1]}}`,
  ]);
});
