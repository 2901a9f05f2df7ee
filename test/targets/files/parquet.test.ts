import { createHash } from 'node:crypto';
import { copyFile, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { asyncBufferFromFile, parquetMetadataAsync, parquetReadObjects } from 'hyparquet';
import { Binary, Decimal128, UUID } from 'mongodb';
import { DataFrame, DBReader, FileDFWriter, t, type DataType, type Schema } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { differences, storedTypeOf } from '../../../src/targets/files/advice/column-types.js';
import { typeInFooter } from '../../../src/targets/files/advice/parquet-footer.js';
import { ENCODERS } from '../../../src/targets/files/formats/index.js';
import { collections, schemaFor, SEED, wideSpecs, type Spec } from '../../support/arbitraries.js';
import { freshDatabase } from '../../support/database.js';
import { EveryType, everyTypeRows } from '../../support/every-type.js';
import { hasPip, queryParquet, runPython } from '../../support/pyarrow.js';
import { range } from '../../support/reading.js';
import { startProgram } from '../../support/processes.js';
import { tempFolder } from '../../support/temp-folder.js';

async function fileOf(frame: DataFrame): Promise<string> {
  return (await new FileDFWriter({ path: await tempFolder(), format: 'parquet' }).run(frame)).files[0];
}

const metadataOf = async (file: string) => parquetMetadataAsync(await asyncBufferFromFile(file));
const noise = (n: number, size: number): Buffer =>
  createHash('shake128', { outputLength: size }).update(String(n)).digest();

/** A row value in the form of `query-parquet.py`. */
function plain({ shape }: DataType, value: any): unknown {
  if (value === null || value === undefined) return null;
  switch (shape.kind) {
    case 'struct':
      return shape.fields.map(({ name, type }) => plain(type, Object.hasOwn(value, name) ? value[name] : null));
    case 'array':
      return value.map((item: unknown) => plain(shape.element, item));
    case 'map':
      return Object.entries(value).map(([key, item]) => [key, plain(shape.element, item)]);
    case 'any':
      return expect.toSatisfy((text) => JSON.parse(text) !== null);
    case 'float':
    case 'double':
      return Number.isNaN(value) ? 'NaN' : Buffer.from(Float64Array.of(value).buffer).reverse().toString('hex');
    case 'boolean':
    case 'timestamp':
      return String(Number(value));
    case 'day':
      return String(value.getTime() / 86_400_000);
    case 'binary':
      return value.toString('hex');
    case 'decimal': {
      if (shape.precision === undefined) return String(value);
      const [whole, fraction = ''] = String(value).split('.');
      return String(BigInt(whole + fraction.padEnd(shape.scale!, '0')));
    }
    default:
      return String(value);
  }
}

/** JavaScript puts the keys of a map that look like numbers first. */
function inKeyOrder({ shape }: DataType, value: any): unknown {
  if (value === null) return null;
  if (shape.kind === 'struct') return shape.fields.map(({ type }, i) => inKeyOrder(type, value[i]));
  if (shape.kind === 'array') return value.map((item: unknown) => inKeyOrder(shape.element, item));
  if (shape.kind !== 'map') return value;
  return Object.entries(Object.fromEntries(value)).map(([key, item]) => [key, inKeyOrder(shape.element, item)]);
}

interface Case {
  readonly schema: Schema<any>;
  readonly rows: unknown[];
  readonly path: string;
}

async function caseOf(schema: Schema<any>, rows: any[]): Promise<Case> {
  return { schema, rows, path: await fileOf(DataFrame.from(rows, schema)) };
}

async function expectBothToRead(cases: Case[]): Promise<void> {
  const results = await queryParquet(cases.map(({ path }) => path));
  cases.forEach(({ schema, rows }, i) => {
    const { pyarrow, duckdb, filters, wrongFilters } = results[i];
    expect(pyarrow.map((row) => inKeyOrder(schema, row))).toEqual(rows.map((row) => plain(schema, row)));
    expect(duckdb).toEqual(pyarrow);
    expect(filters).toBeGreaterThan(0);
    expect(wrongFilters).toEqual([]);
  });
}

describe.skipIf(!hasPip)('Parquet in pyarrow and DuckDB', () => {
  // Parquet has no struct without fields, and DuckDB none whose first field has no name.
  const fitsParquet = (spec: Spec): boolean =>
    spec.kind === 'struct'
      ? spec.fields.length > 0 && spec.fields.every(([name, field]) => name !== '' && fitsParquet(field))
      : !('element' in spec) || fitsParquet(spec.element);

  it('has the values of random collections, and filters lose no row', async () => {
    const { db, mongo } = await freshDatabase();
    const samples = fc.sample(collections(wideSpecs.filter(fitsParquet), 25), {
      seed: SEED,
      numRuns: 25,
    });
    const cases: Case[] = [];
    for (const [i, { spec, documents }] of samples.entries()) {
      await db.collection(`c${i}`).insertMany(documents);
      const schema = schemaFor(spec);
      const reader = new DBReader({ connection: mongo, source: `c${i}`, dfSchema: schema });
      cases.push({ schema, rows: await (await reader.run()).toArray(), path: await fileOf(await reader.run()) });
    }
    await expectBothToRead(cases);
  });

  it('has bounds that hold for the values that are hard to order', async () => {
    const decimals = (...texts: string[]) => texts.map((text) => Decimal128.fromString(text));
    const bytes = (...lists: number[][]) => lists.map((list) => new Binary(Buffer.from(list)));
    const columns: [DataType, unknown[]][] = [
      [t.double(), [NaN, 1, 2]],
      [t.double(), [-0, 0, -0, -0, -0, -0]],
      [t.float(), [-Infinity, 0.5, NaN]],
      [t.long(), [-1n, 2n ** 31n, 2n ** 32n, -(2n ** 63n)]],
      [t.string(), ['z', 'é', '\uffff', '😀', '']],
      [t.string(), [`a${'😀'.repeat(30)}`, `a${'😀'.repeat(31)}`]],
      [t.string(), ['\u{10ffff}'.repeat(20), 'a']],
      [t.string(), [`a${'\ud7ff'.repeat(30)}`, 'a'.repeat(64), 'a'.repeat(65)]],
      [t.binary(), bytes([0x7f], [0x80], [], [0xfe, ...Array(70).fill(0xff)])],
      [t.binary(), bytes([1], Array(70).fill(0xff))],
      [t.uuid(), ['7f', '80', '00', 'ff'].map((byte) => new UUID(byte.repeat(16)))],
      [t.decimal(18, 2), decimals('-0.01', '1.5', '-42949672.96', '9999999999999999.99', '-90071992547409.93')],
      [t.decimal(38, 4), decimals('-1', '0.0001', '-429496.7297', `${'9'.repeat(30)}.5`, `-${'9'.repeat(30)}`)],
    ];
    const schema = t.struct(Object.fromEntries(columns.map(([type], i) => [`c${i}`, type.nullable()])));
    const rows = range(7).map((n) => Object.fromEntries(columns.map(([, values], i) => [`c${i}`, values[n] ?? null])));
    // Once PLAIN, and once with dictionaries.
    const repeated = range(20).flatMap(() => rows);
    await expectBothToRead([await caseOf(schema, rows), await caseOf(schema, repeated)]);
  });

  it('has the values of columns that span pages and outgrow their dictionary', async () => {
    const schema = t.struct({
      late: t.string().nullable(),
      flags: t.array(t.array(t.boolean().nullable())),
      rare: t.integer().optional(),
    });
    const rows = range(9000).map((n) => ({
      late: n % 11 === 0 ? null : noise(n < 3000 ? n % 300 : n, 120).toString('hex'),
      flags: range(n % 4).map((i) => range(n === 4001 ? 70_000 : (n + i) % 9).map((k) => (k === 5 ? null : k < i))),
      ...(n % 1000 > 990 && { rare: n }),
    }));
    const written = await caseOf(schema, rows);
    const { encoding_stats } = (await metadataOf(written.path)).row_groups[0].columns[0].meta_data!;
    expect(encoding_stats!.map(({ encoding }) => encoding)).toEqual(['PLAIN', 'RLE_DICTIONARY', 'PLAIN']);
    await expectBothToRead([written]);
  });

  it('gives a window no dictionary for a column whose first page has no value twice', async () => {
    const schema = t.struct({ distinct: t.integer(), few: t.integer() });
    const rows = range(40_000).map((n) => ({ distinct: n, few: n % 7 }));
    const encoder = await ENCODERS.parquet(schema, { isWindow: true });
    const parts: Uint8Array[] = [];
    for await (const batch of DataFrame.from(rows, schema)) parts.push(...encoder.encode(batch));
    const file = new Uint8Array(Buffer.concat([...parts, ...encoder.finish()])).buffer;
    const columns = (await parquetMetadataAsync(file)).row_groups[0].columns.map(({ meta_data }) => meta_data!);
    expect(columns.map(({ encodings }) => encodings.includes('RLE_DICTIONARY'))).toEqual([false, true]);
    expect(columns[0].statistics).toMatchObject({ min_value: 0, max_value: 39_999 });
    expect(await parquetReadObjects({ file })).toEqual(rows);
  });

  it('keeps long texts that differ in one place apart, and stores each once', async () => {
    const schema = t.struct({ one: t.string(), other: t.string() });
    const textOf = (n: number, size: number): string => `${'a'.repeat(n % 300)}b`.padEnd(size, 'a');
    const rows = range(1200).map((n) => ({ one: textOf(n, 700), other: textOf(7 * n, 700 + (n % 2)) }));
    const written = await caseOf(schema, rows);
    for (const { meta_data } of (await metadataOf(written.path)).row_groups[0].columns)
      expect(Number(meta_data!.total_uncompressed_size)).toBeLessThan(310 * 705);
    await expectBothToRead([written]);
  });

  it('makes one table with a file of version 0.1.0', async () => {
    const schema = t.struct({
      ...Object.fromEntries(EveryType.fields.map(({ name, type }) => [name, type])),
      short: t.short(),
      integer: t.integer().optional(),
      float: t.float(),
    });
    const rows = everyTypeRows.map((row) => ({ ...row, short: -2, integer: 3, float: 0.5 }));
    const { path } = await caseOf(schema, rows);
    const old = join(dirname(path), 'old.parquet');
    await copyFile(join(import.meta.dirname, 'every-type-0.1.0.parquet'), old);
    const [{ schema: elements }, { schema: oldElements }] = await Promise.all([metadataOf(path), metadataOf(old)]);
    expect(elements).toMatchObject(JSON.parse(JSON.stringify(oldElements)));
    const annotated = elements.filter((element) => element.converted_type);
    expect(Object.fromEntries(annotated.map((each) => [each.converted_type, each.logical_type]))).toMatchObject({
      UTF8: { type: 'STRING' },
      LIST: { type: 'LIST' },
      MAP: { type: 'MAP' },
      DATE: { type: 'DATE' },
      INT_8: { type: 'INTEGER', bitWidth: 8, isSigned: true },
      INT_16: { type: 'INTEGER', bitWidth: 16, isSigned: true },
      TIMESTAMP_MILLIS: { type: 'TIMESTAMP' },
    });
    for (const { converted_type: converted, logical_type: logical, precision, scale } of annotated)
      expect(logical).toEqual(converted === 'DECIMAL' ? { type: 'DECIMAL', precision, scale } : expect.anything());
    expect(differences(storedTypeOf(schema, 'parquet'), typeInFooter(await readFile(old)))).toEqual([]);
    expect(typeInFooter(await readFile(path))).toEqual(typeInFooter(await readFile(old)));
    await expectBothToRead([{ schema, rows: [...rows, ...rows], path: dirname(path) }]);
  });

  it('ends row groups by their bytes, each with bounds of its own', async () => {
    const rows = range(30_000).map((n) => ({ n, bytes: new Binary(noise(n, 1000)) }));
    const path = await fileOf(DataFrame.from(rows, t.struct({ n: t.integer(), bytes: t.binary() })));
    const groups = (await metadataOf(path)).row_groups;
    const first = Number(groups[0].num_rows);
    expect(groups[0].total_compressed_size).toBeGreaterThan(20 * 2 ** 20);
    expect(groups.map(({ columns }) => columns[0].meta_data!.statistics)).toMatchObject([
      { min_value: 0, max_value: first - 1, null_count: 0n },
      { min_value: first, max_value: 29_999, null_count: 0n },
    ]);
    const program = `
import duckdb, hashlib, json, sys, pyarrow.parquet
tables = [pyarrow.parquet.read_table(sys.argv[1]), duckdb.read_parquet(sys.argv[1]).fetch_arrow_table()]
print(json.dumps([hashlib.md5(b"".join(table["bytes"].to_pylist())).hexdigest() for table in tables]))`;
    const digest = rows.reduce((hash, { bytes }) => hash.update(bytes.buffer), createHash('md5')).digest('hex');
    expect(await runPython('-c', program, path)).toEqual([digest, digest]);
  });
});

describe('Parquet', () => {
  it('is written where there is no WebAssembly', async () => {
    const program = startProgram('without-wasm', { path: await tempFolder(), text: 'ab'.repeat(50) });
    const file = await asyncBufferFromFile(await program.next());
    expect(await parquetReadObjects({ file })).toEqual([{ text: 'ab'.repeat(50) }]);
  });
});
