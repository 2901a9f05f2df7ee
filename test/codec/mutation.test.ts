import { BSON } from 'bson';
import fc from 'fast-check';
import { ConfigError, parseSchema, type Schema, TidemarkError } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { BatchDecoder } from '../../src/batch/batch-decoder.js';
import { VALUES_BEFORE_GENERATING } from '../../src/codec/shortcut.js';
import { parseReply } from '../../src/mongodb/replies.js';
import {
  collections,
  comparable,
  decode,
  rowValue,
  schemaFor,
  SEED,
  type Spec,
  type StructSpec,
  wideSpecs,
} from '../support/arbitraries.js';

const REFUSED = Symbol('refused');

function orRefused<Value>(parse: () => Value): Value | typeof REFUSED {
  try {
    return parse();
  } catch (error) {
    if (error instanceof TidemarkError) return REFUSED;
    throw error;
  }
}

describe('a damaged reply', () => {
  const replies = fc.sample(collections(wideSpecs, 3), { seed: SEED, numRuns: 60 }).map(({ spec, documents }) => ({
    spec,
    schema: schemaFor(spec),
    bytes: replyOf(documents),
    warm: warmDecoder(schemaFor(spec), documents),
  }));

  function replyOf(documents: unknown[]): Buffer {
    // Generated loops keep clear of a reply's end, by the length of the longest name.
    return Buffer.from(
      BSON.serialize({ cursor: { firstBatch: documents, id: 0n, ns: 'a.b' }, ok: 1, more: 'x'.repeat(24) }),
    );
  }

  /** A decoder that has seen enough documents to generate its loops. */
  function warmDecoder(schema: Schema, documents: unknown[]): BatchDecoder<unknown> {
    const decoder = new BatchDecoder(schema, 'items');
    const { input, starts } = parseReply(replyOf(documents));
    decoder.decode({ input, starts: Array.from({ length: VALUES_BEFORE_GENERATING }, () => starts).flat() });
    return decoder;
  }

  /** Decodes the reply from the middle of a larger buffer, as it lies in a socket's. */
  function read(schema: Schema, bytes: Buffer, fill = 0, decoder = new BatchDecoder(schema, 'items')): unknown {
    const padded = Buffer.alloc(bytes.length + 64, fill);
    bytes.copy(padded, 32);
    return orRefused(() => comparable(decoder.decode(parseReply(padded.subarray(32, -32))).toRows()));
  }

  const FIXED_SIZES: Record<number, number> = {
    1: 8,
    6: 0,
    7: 12,
    8: 1,
    9: 8,
    10: 0,
    16: 4,
    17: 8,
    18: 8,
    19: 16,
    127: 0,
    255: 0,
  };
  const BYTES_BEYOND_LENGTH: Record<number, number> = { 2: 4, 3: 0, 4: 0, 5: 5, 12: 16, 13: 4, 14: 4, 15: 0 };

  /** A value without the fields that the schema ignores, since damage inside those is no reason to fail. */
  function partsRead(spec: Spec, tag: number, value: Buffer, isReply = false): Buffer {
    if ((tag !== 3 && tag !== 4) || (spec.kind !== 'struct' && !('element' in spec))) return value;
    expect([value.readInt32LE(), value.at(-1)]).toEqual([value.length, 0]);
    const parts: Buffer[] = [Buffer.alloc(4)];
    const isIgnored = spec.kind === 'struct' && spec.fields.length === 0;
    for (let start = 4; !isIgnored && start < value.length - 1;) {
      const type = value[start];
      const at = value.indexOf(0, start + 1) + 1;
      const end =
        type === 11
          ? value.indexOf(0, value.indexOf(0, at) + 1) + 1
          : at + (FIXED_SIZES[type] ?? value.readInt32LE(at) + BYTES_BEYOND_LENGTH[type]);
      expect(end >= at && end < value.length, 'an element ends inside its document').toBe(true);
      const inner =
        spec.kind === 'struct' ? new Map(spec.fields).get(value.toString('utf8', start + 1, at - 1)) : spec.element;
      if (inner) parts.push(value.subarray(start, at), partsRead(inner, type, value.subarray(at, end)));
      // Nothing after the reply's cursor is read.
      if (inner && isReply) break;
      start = end;
    }
    const document = Buffer.concat([...parts, Buffer.alloc(1)]);
    document.writeInt32LE(document.length);
    return document;
  }

  function expectedOf(element: StructSpec, bytes: Buffer): unknown {
    const batch: Spec = { kind: 'array', element };
    const reply: Spec = { kind: 'struct', fields: [['cursor', { kind: 'struct', fields: [['firstBatch', batch]] }]] };
    let decoded;
    try {
      decoded = decode(bytes);
    } catch {
      decoded = decode(partsRead(reply, 3, bytes.subarray(0, bytes.readInt32LE()), true));
    }
    return comparable(rowValue(batch, decoded.cursor.firstBatch));
  }

  it('is read right before the damage', () => {
    for (const { spec, schema, bytes } of replies) expect(read(schema, bytes)).toEqual(expectedOf(spec, bytes));
  });

  it('is refused when cut short', () => {
    for (const { schema, bytes } of replies.slice(0, 10))
      for (let length = 0; length < bytes.length; length++)
        expect(read(schema, bytes.subarray(0, length))).toBe(REFUSED);
  });

  const TAGS = [...Array(21).keys(), 0x7f, 0xff];
  const LENGTHS = [0, 1, 4, 5, -1, -5, 2 ** 24, 2 ** 31 - 1, -(2 ** 31)];

  it.each<[string, (bytes: Buffer, at: number, choice: number) => unknown]>([
    ['a flipped bit', (bytes, at, choice) => (bytes[at] ^= 1 << (choice % 8))],
    ['another type byte', (bytes, at, choice) => (bytes[at] = TAGS[choice % TAGS.length])],
    ['a length that is a little off', (bytes, at, choice) => (bytes[at] += (choice % 17) - 8)],
    [
      'an extreme length',
      (bytes, at, choice) => bytes.writeInt32LE(LENGTHS[choice % LENGTHS.length], Math.min(at, bytes.length - 4)),
    ],
    ['a piece cut out', (bytes, at, choice) => bytes.copyWithin(at, at + 1 + (choice % 16))],
  ])('with %s is refused, or read as the bson package reads it', (_, damage) => {
    const outcomes = new Set<boolean>();
    const number = fc.noBias(fc.nat());
    const property = fc.property(fc.nat(replies.length - 1), number, number, (reply, place, choice) => {
      const { spec, schema, bytes: whole, warm } = replies[reply];
      const bytes = Buffer.from(whole);
      damage(bytes, place % bytes.length, choice);
      const rows = read(schema, bytes);
      outcomes.add(rows === REFUSED);
      expect(read(schema, bytes, 0xff), 'the bytes around the reply play no part').toEqual(rows);
      expect(read(schema, bytes, 0, warm), 'generated loops read the same').toEqual(rows);
      if (rows === REFUSED) return;
      let expected;
      try {
        expected = expectedOf(spec, bytes);
      } catch (error) {
        // The server stores regex flags that the bson package refuses, which leaves nothing to compare with.
        fc.pre(!/regular expression option/.test(String(error)));
        throw error;
      }
      expect(rows).toEqual(expected);
    });
    fc.assert(property, { seed: SEED, numRuns: 1200, endOnFailure: true });
    expect(outcomes.size).toBe(2);
  });

  it.each([201, 100_000])('with %i levels of nesting is refused', (levels) => {
    const nested = Buffer.alloc(8 * levels + 5);
    for (let level = 0; level <= levels; level++) {
      nested.writeInt32LE(nested.length - 8 * level, 7 * level);
      const tagAndName = level < levels ? '\x03a' : '';
      nested.write(tagAndName, 7 * level + 4);
    }
    const wrap = (inner: Buffer, [tag, name]: readonly [number, string]): Buffer => {
      const outer = Buffer.concat([Buffer.from([0, 0, 0, 0, tag]), Buffer.from(`${name}\0`), inner, Buffer.alloc(1)]);
      outer.writeInt32LE(outer.length);
      return outer;
    };
    const reply = (
      [
        [3, 'a'],
        [3, '0'],
        [4, 'firstBatch'],
        [3, 'cursor'],
      ] as const
    ).reduce(wrap, nested);
    for (const ddl of ['a ANY', 'a STRING'])
      expect(() => new BatchDecoder(parseSchema(ddl), 'items').decode(parseReply(reply)).toRows()).toThrow(
        expect.objectContaining({ code: 'SCHEMA_MISMATCH' }),
      );
  });
});

describe('damaged schema text', () => {
  const schemas = fc.sample(wideSpecs, { seed: SEED, numRuns: 60 }).map(schemaFor);
  const PIECES = ['', ...'<>(),:`\'"\\{}[]-\n\0\ud800é9 ', '/*', '--', ' NOT NULL', 'ARRAY<', '9'.repeat(400)];
  const edits = fc.record({
    schema: fc.constantFrom(...schemas.keys()),
    place: fc.noBias(fc.nat()),
    removed: fc.constantFrom(0, 1, 1, 5, Infinity),
    inserted: fc.constantFrom(...PIECES),
  });

  function forEachDamaged(print: (schema: Schema) => string, check: (schema: Schema, text: string) => void): void {
    const texts = schemas.map(print);
    const outcomes = new Set<boolean>();
    const property = fc.property(edits, ({ schema, place, removed, inserted }) => {
      const at = place % texts[schema].length;
      const text = texts[schema].slice(0, at) + inserted + texts[schema].slice(at + removed);
      const parsed = orRefused(() => parseSchema(text));
      outcomes.add(parsed === REFUSED);
      if (parsed !== REFUSED) check(parsed, text);
    });
    fc.assert(property, { seed: SEED, numRuns: 2000 });
    expect(outcomes.size).toBe(2);
  }

  it('in DDL is refused, or gives the schema that it spells', () => {
    // Comments, blanks, punctuation, synonyms and a decimal's default digits are all that printing may change.
    const essence = (ddl: string): string =>
      ddl
        .replace(/`((?:[^`]|``)*)`|--.*|\/\*[^]*?\*\//g, '$1')
        .toUpperCase()
        .replaceAll('VOID', 'NULL')
        .replace(/[\s:,]/g, '')
        .replace(/DECIMAL(\(\d+\))?/g, 'DECIMAL');
    forEachDamaged(
      (schema) => schema.toDDL(),
      (schema, text) => {
        expect(essence(schema.toDDL())).toBe(essence(text));
        expect(parseSchema(schema.toDDL()).toJSON()).toEqual(schema.toJSON());
      },
    );
  });

  it('in JSON is refused, or gives the names and types that it spells', () => {
    const essence = (type: any): unknown => {
      if (typeof type === 'string') return type.replace(/\s/g, '').replace(/^decimal.*/, 'decimal');
      if (type.fields) return type.fields.map((field: any) => [field.name, field.nullable, essence(field.type)]);
      return [
        type.type.trim(),
        type.containsNull ?? type.valueContainsNull,
        essence(type.elementType ?? type.valueType),
      ];
    };
    forEachDamaged(JSON.stringify, (schema, text) =>
      expect(essence(schema.toJSON())).toEqual(essence(JSON.parse(text))),
    );
  });

  const withType = (type: string, metadata = '{}') =>
    `{"type":"struct","fields":[{"name":"a","type":${type},"metadata":${metadata}}]}`;
  const deepList = '['.repeat(100_000) + ']'.repeat(100_000);
  const noText = '{"toString":1}';

  it.each([
    ['more than 1 MiB', `a INT${' '.repeat(2 ** 20)}`],
    ['10,001 fields in DDL', Array.from({ length: 10_001 }, (_, i) => `f${i} INT`).join()],
    [
      '10,001 fields in JSON',
      JSON.stringify({
        type: 'struct',
        fields: Array.from({ length: 10_001 }, (_, i) => ({ name: `f${i}`, type: 'long' })),
      }),
    ],
    ['deep arrays in DDL', `a ${'ARRAY<'.repeat(100_000)}INT${'>'.repeat(100_000)}`],
    ['deep map keys in DDL', `a ${'MAP<'.repeat(100_000)}`],
    ['deep arrays in JSON', withType(`${'{"type":"array","elementType":'.repeat(20_000)}"long"${'}'.repeat(20_000)}`)],
    ['an open backtick', '`' + '``'.repeat(500_000)],
    ['an open comment', `a INT ${'/* '.repeat(300_000)}`],
    ['an open quote', `a INT COMMENT '${'\\x'.repeat(500_000)}`],
    ['open brackets', '['.repeat(1_000_000)],
    ['a huge precision', `a DECIMAL(${'9'.repeat(1_000_000)})`],
    ['a deep list for a type', withType(deepList)],
    ['a deep list for the name of a type', withType(`{"type":${deepList}}`)],
    ['an object for the name of a type', withType(`{"type":${noText}}`)],
    ['an object for the type of keys', withType(`{"type":"map","keyType":${noText},"valueType":"long"}`)],
    ['an object for the type in the metadata', withType('"string"', `{"tidemark":{"type":${noText}}}`)],
  ])('with %s is refused', (_, text) => {
    expect(() => parseSchema(text)).toThrow(ConfigError);
  });
});
