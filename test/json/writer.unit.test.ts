import { Binary, BSON, BSONRegExp, BSONSymbol, Code, Decimal128, Double, Long } from 'bson';
import fc from 'fast-check';
import { type Schema, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { BatchDecoder } from '../../src/batch/batch-decoder.js';
import { documentsOfSequence } from '../../src/bson/documents.js';
import { BsonOutput } from '../../src/bson/output.js';
import { Tag } from '../../src/bson/tags.js';
import { toReversibleJson } from '../../src/bson/to-json.js';
import { type Dialect, EXTENDED, PLAIN } from '../../src/json/dialects.js';
import { TextOutput } from '../../src/json/output.js';
import { jsonWriter } from '../../src/json/writer.js';
import { collections, deepSpecs, schemaFor, SEED, wideSpecs } from '../support/arbitraries.js';

function columnsOf(schema: Schema<any>, documents: any[]) {
  const bytes = documents.map((document) => (document instanceof Uint8Array ? document : BSON.serialize(document)));
  return new BatchDecoder(schema, 'items').decode(documentsOfSequence(Buffer.concat(bytes))).storable();
}

/** Latin-1 keeps every byte apart, where UTF-8 would mend a wrong one. */
function lines(schema: Schema<any>, documents: any[], dialect: Dialect): string[] {
  const output = new TextOutput(1);
  const write = jsonWriter(schema, columnsOf(schema, documents), { output, dialect });
  return documents.map((_, row) => {
    output.length = 0;
    write(row);
    return output.written().toString('latin1');
  });
}

function expectReversibleJson(schema: Schema<any>, documents: any[]): void {
  const columns = columnsOf(schema, documents);
  const expected = documents.map((_, row) => {
    const bson = new BsonOutput();
    columns.encodeValue(row, bson);
    const text = toReversibleJson(bson.toInput(), { tag: Tag.Document, at: 0, end: bson.length });
    return Buffer.from(text).toString('latin1');
  });
  expect(lines(schema, documents, EXTENDED)).toEqual(expected);
}

const sample = <Value>(...kinds: fc.Arbitrary<Value>[]) => fc.sample(fc.oneof(...kinds), { seed: SEED, numRuns: 5000 });
const wholes = fc.nat(64).chain((bits) => fc.bigInt(-(2n ** BigInt(bits)), 2n ** BigInt(bits)));
const doubles = sample(
  fc.double(),
  fc.tuple(wholes, fc.nat(12)).map(([digits, places]) => Number(`${digits}e-${places}`)),
  fc.constantFrom(0, -0, 1e-3, 0.000999, 1e7, 9999999.999999, 0.1 + 0.2, 1e21),
);
const decimals = sample(fc.tuple(wholes, fc.integer({ min: -9, max: 2 })).map((parts) => parts.join('E')));
const times = sample(
  fc.date({ noInvalidDate: true }),
  fc.integer({ min: -800_000, max: 3_000_000 }).map((days) => new Date(days * 86_400_000)),
  fc
    .constantFrom('0000-01-01', '1970-01-01', '1900-03-01', '2000-03-01', '+010000-01-01')
    .chain((day) => fc.constantFrom(-1, 0, 1).map((ms) => new Date(Date.parse(day) + ms))),
);

describe('Extended JSON from columns', () => {
  it.each([
    ['wide', wideSpecs, 150],
    ['deep', deepSpecs, 10],
  ])('equals the text of their BSON, for %s schemas', (_, specs, numRuns) => {
    const property = fc.property(collections(specs, 5), ({ spec, documents }) =>
      expectReversibleJson(schemaFor(spec), documents),
    );
    fc.assert(property, { seed: SEED, numRuns, endOnFailure: true });
  });

  it.each([
    ['double', doubles.map((value) => new Double(value))],
    ['decimal', [...decimals, '-0', '-0.00', 'NaN', 'Infinity'].map((text) => Decimal128.fromString(text))],
    ['long', sample(wholes).map((value) => Long.fromBigInt(BigInt.asIntN(64, value)))],
    ['timestamp', times],
    ['string', Array.from({ length: 300 }, (_, code) => `${String.fromCharCode(code)}é`.repeat(3))],
  ] as const)('spells each %s alike, typed or not', (kind, values) => {
    const documents = values.map((value) => ({ typed: value, untyped: value }));
    expectReversibleJson(t.struct({ typed: t[kind](), untyped: t.any() }), documents);
  });

  it('spells deprecated types, and the broken text of a rescued document, alike', () => {
    const values = [new BSONSymbol('s~~'), new Code('f~~', { $a: '~~' }), new BSONRegExp('~~', 'i'), 'a~~\0"'];
    const broken = [...values, { '$~~': new Binary(Buffer.from('old'), 2) }].map((value) =>
      Buffer.from(Buffer.from(BSON.serialize({ value })).toString('latin1').replaceAll('~~', '\xe2\x82'), 'latin1'),
    );
    const undefinedAndPointer = Buffer.from(`1d0000000675000c7000020000006300${'ab'.repeat(12)}00`, 'hex');
    expectReversibleJson(t.struct({ original: t.rescued() }), [...broken, undefinedAndPointer]);
  });
});

describe('plain JSON from columns', () => {
  it('reports the broken text of a rescued document, and keys that its mending makes one', () => {
    const text = Buffer.from(BSON.serialize({ a1: 1, a2: 2 })).toString('latin1');
    const document = Buffer.from(text.replace('a1', 'a\xfe').replace('a2', 'a\xff'), 'latin1');
    const schema = t.struct({ original: t.rescued() });
    const faults: string[] = [];
    const onFault = ({ kind }: { kind: string }, path: string) => void faults.push(`${kind} at ${path}`);
    jsonWriter(schema, columnsOf(schema, [document]), { output: new TextOutput(), dialect: PLAIN, onFault })(0);
    expect(faults).toEqual(['invalidUtf8 at original', 'invalidUtf8 at original', 'repeatedKey at original']);
  });

  it('spells doubles and times as JavaScript does', () => {
    const rows = doubles.map((value, i) => ({ value, at: times[i] }));
    const documents = rows.map(({ value, at }) => ({ value: new Double(value), at }));
    expect(lines(t.struct({ value: t.double(), at: t.timestamp() }), documents, PLAIN)).toEqual(
      rows.map(
        ({ value, at }) => `{"value": ${Number.isFinite(value) ? value : `"${value}"`}, "at": "${at.toJSON()}"}`,
      ),
    );
  });
});
