import { MAX_DEPTH } from '../support/limits.js';
import type { BsonInput } from './input.js';
import { Mismatch } from './mismatch.js';
import { Tag } from './tags.js';
import { binaryStart, booleanAt, scopeStart } from './values.js';

export function invalidUtf8(): Mismatch {
  return new Mismatch('UTF-8 text', 'bytes that are not valid UTF-8', 'value');
}

/** By table 3-7 of the Unicode standard. For a few bytes this is several times as fast as the call into native code. */
export function isShortUtf8(bytes: Uint8Array, at: number, end: number): boolean {
  while (at < end) {
    const lead = bytes[at++];
    if (lead < 0x80) continue;
    const next = at + (lead < 0xe0 ? 1 : lead < 0xf0 ? 2 : 3);
    if (lead < 0xc2 || lead > 0xf4 || next > end) return false;
    // These four leads allow only part of the usual second bytes: the rest are overlong, surrogates or beyond U+10FFFF.
    const second = bytes[at];
    if (
      second < (lead === 0xe0 ? 0xa0 : lead === 0xf0 ? 0x90 : 0x80) ||
      second > (lead === 0xed ? 0x9f : lead === 0xf4 ? 0x8f : 0xbf)
    )
      return false;
    for (; at < next; at++) if ((bytes[at] & 0xc0) !== 0x80) return false;
  }
  return true;
}

export function checkUtf8(input: BsonInput, start: number, end: number): void {
  const bytes = input.bytes;
  // Most text is short and ASCII, which needs no call into native code.
  if (end - start < 64) while (start < end && bytes[start] < 0x80) start++;
  if (start < end && !input.isUtf8(start, end)) throw invalidUtf8();
}

/** Checks the inside of a value that is kept as bytes, so that it can be turned into an exact row value later. */
export function checkValue(input: BsonInput, tag: number, at: number, end: number, depth: number = 0): void {
  switch (tag) {
    case Tag.String:
    case Tag.Symbol:
    case Tag.Code:
      return checkUtf8(input, at + 4, end);
    case Tag.DBPointer:
      return checkUtf8(input, at + 4, end - 12);
    case Tag.Regex:
      return checkUtf8(input, at, end);
    case Tag.Boolean:
      return void booleanAt(input, at);
    case Tag.Binary:
      return void binaryStart(input, at, end);
    case Tag.CodeWithScope: {
      const start = scopeStart(input, at, end);
      checkUtf8(input, at + 8, start);
      return checkValue(input, Tag.Document, start, end, depth + 1);
    }
    case Tag.Document:
    case Tag.Array:
      return checkElements(input, tag === Tag.Array, at, end - 1, depth + 1);
  }
}

function checkElements(input: BsonInput, isArray: boolean, start: number, limit: number, depth: number): void {
  if (depth > MAX_DEPTH) throw Mismatch.tooDeep();
  for (let position = start + 4, index = 0; position < limit; index++) {
    const tag = input.bytes[position];
    const at = input.nameEnd(position + 1, limit);
    const end = input.valueEnd(tag, at, limit);
    try {
      checkUtf8(input, position + 1, at);
      checkValue(input, tag, at, end, depth);
    } catch (error) {
      throw Mismatch.under(error, isArray ? index : input.bytes.toString('utf8', position + 1, at - 1));
    }
    position = end;
  }
}
