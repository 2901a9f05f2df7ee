import { isUtf8 } from 'node:buffer';
import { expect, it } from 'vitest';
import { isShortUtf8 } from '../src/bson/validate.js';
import { startProgram } from './support/processes.js';
import { withItems } from './support/reading.js';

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

it.each([
  ['copy-rows', '--disallow-code-generation-from-strings', []],
  ['changed-driver', '', [expect.stringContaining('reading is slower'), expect.stringContaining('writing is slower')]],
])('gives the same rows from %s %s', async (program, NODE_OPTIONS, warnings) => {
  const rows = [{ _id: 1, v: 'a' }, { _id: 2 }];
  const { uri, db } = await withItems(rows);
  expect(await startProgram(program, uri, { NODE_OPTIONS }).next()).toEqual({ rows, warnings });
  expect(await db.collection('copy').find().toArray()).toEqual(rows);
});
