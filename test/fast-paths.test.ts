import { isUtf8 } from 'node:buffer';
import { expect, it } from 'vitest';
import { isShortUtf8 } from '../src/bson/validate.js';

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
