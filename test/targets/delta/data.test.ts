import { readFile, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import fc from 'fast-check';
import { BSON, Decimal128 } from 'mongodb';
import { DataFrame, t, type RecordBatch, type Schema } from 'tidemark';
import { expect, test } from 'vitest';
import { RecordBatch as Batch } from '../../../src/batch/record-batch.js';
import { decodeRows, encodeRows } from '../../../src/batch/reshape.js';
import { documentsOfSequence } from '../../../src/bson/documents.js';
import { Log } from '../../../src/support/logger.js';
import { pathOf } from '../../../src/targets/delta/log/actions.js';
import { DeltaLog } from '../../../src/targets/delta/log/delta-log.js';
import { protocolFor } from '../../../src/targets/delta/log/features.js';
import { tableSchemaOf, type TableSchema } from '../../../src/targets/delta/schema.js';
import { statisticsOf } from '../../../src/targets/delta/statistics.js';
import { parseLevels, type PartitionEntry } from '../../../src/targets/files/partitions.js';
import { openStorage } from '../../../src/targets/files/storage/index.js';
import type { DataFile, FileAddress } from '../../../src/targets/lake/data-file.js';
import { DataFileWriter, type DataFileOptions } from '../../../src/targets/lake/data-writer.js';
import { readDataFile } from '../../../src/targets/lake/read-file.js';
import { toStored } from '../../../src/targets/lake/stored-rows.js';
import { collections, schemaFor, SEED, wideSpecs } from '../../support/arbitraries.js';
import { EveryType, everyTypeRows } from '../../support/every-type.js';
import { hasPip, runPython } from '../../support/pyarrow.js';
import { tempFolder } from '../../support/temp-folder.js';

const log = new Log(() => {});
const decimal = (text: string) => Decimal128.fromString(text);
const withId = ({ fields }: Schema) =>
  t.struct({ _id: t.integer(), ...Object.fromEntries(fields.map(({ name, type }) => [name, type])) });

/** Each row as BSON, in which equal stored rows are equal. */
const bytesOf = (batches: RecordBatch[]) =>
  batches.flatMap(({ vector, numRows }) =>
    Array.from({ length: numRows }, (_, row) => encodeRows(vector, [row]).input.bytes.toString('hex')),
  );

class Table {
  readonly storage;
  readonly files: DataFile[] = [];
  stored!: TableSchema;

  constructor(
    folder: string,
    private readonly partitionBy: PartitionEntry[] = [],
  ) {
    this.storage = openStorage(folder, undefined);
  }

  /** Gives the rows in their stored form. */
  async write(schema: Schema<any>, rows: object[] | RecordBatch, options?: Partial<DataFileOptions>) {
    this.stored = tableSchemaOf(schema, this.stored, { target: 't', log, partitionBy: parseLevels(this.partitionBy) });
    const batches: RecordBatch[] = [];
    for await (const batch of Array.isArray(rows) ? DataFrame.from(rows, schema) : [rows])
      batches.push(toStored(batch, this.stored.schema, 't'));
    await this.storage.prepare();
    const writer = new DataFileWriter(this.storage, this.stored, { log, ...options });
    this.files.push(...(await writer.write(Readable.from(batches))));
    return batches;
  }

  async read(files: FileAddress[] = this.files, keep?: (position: number) => boolean) {
    const batches: RecordBatch<any>[] = [];
    for (const file of files)
      for await (const { batch } of readDataFile(this.storage, file, { schema: this.stored.schema, keep }))
        batches.push(batch);
    return batches;
  }

  async commit() {
    const { schemaString, partitionColumns } = this.stored;
    const format = { provider: 'parquet', options: {} };
    const adds = this.files.map((file) => {
      const { path, size, partitionValues } = file;
      return {
        add: {
          path: pathOf(path),
          size,
          partitionValues,
          modificationTime: 1,
          dataChange: true,
          stats: statisticsOf(file),
        },
      };
    });
    const metaData = { id: 'a', format, schemaString, partitionColumns, configuration: {} };
    await new DeltaLog(this.storage).commit(undefined, [{ protocol: protocolFor(false) }, { metaData }, ...adds]);
  }
}

test('the chosen rows of any schema are read back as they were stored', async () => {
  const folder = await tempFolder();
  const property = fc.asyncProperty(collections(wideSpecs, 12), fc.nat(), async ({ spec, documents }, mask) => {
    const schema = schemaFor(spec);
    const bytes = Buffer.concat(documents.map((document) => BSON.serialize(document)));
    const table = new Table(folder);
    const stored = await table
      .write(schema, new Batch(schema, decodeRows(schema, documentsOfSequence(bytes))))
      .catch((error) => {
        fc.pre(error.reason !== 'unsupportedType');
        throw error;
      });
    const keep = (position: number) => ((mask >> position) & 1) === 0;
    expect(bytesOf(await table.read(table.files, keep))).toEqual(bytesOf(stored).filter((_, row) => keep(row)));
    const again = tableSchemaOf(schema, table.stored, { target: 't', log });
    expect(again).toMatchObject({ schemaString: table.stored.schemaString, added: [], widened: [] });
  });
  await fc.assert(property, { seed: SEED, numRuns: Number(process.env.PROPERTY_RUNS ?? 40) });
});

test('rows are found across pages, and large values make small batches', async () => {
  const table = new Table(await tempFolder());
  const schema = t.struct({ _id: t.integer(), list: t.array(t.string()), big: t.string().nullable() });
  const big = 'x'.repeat(20_000);
  const rows = Array.from({ length: 20_000 }, (_, _id) => ({
    _id,
    list: Array.from({ length: _id % 4 }, (_, item) => `item ${item} of the row ${_id}`),
    big: _id < 1000 ? big : null,
  }));
  await table.write(schema, rows);
  const keep = (position: number) => position % 1000 > 900 || position % 97 === 0;
  expect((await table.read(table.files, keep)).flatMap((batch) => batch.toRows())).toEqual(
    rows.filter(({ _id }) => keep(_id)),
  );
  expect((await table.read())[0].numRows).toBeLessThan(400);
});

test('older files are read with new and wider columns, as the source would now give them', async () => {
  const table = new Table(await tempFolder());
  const unseen = t.any().modified({ isPlaceholder: true });
  const before = {
    a: t.integer(),
    b: t.long(),
    c: t.array(t.double()),
    d: t.decimal(5, 1),
    e: t.array(unseen as never),
    f: t.null(),
    s: t.struct({ x: t.byte() }),
  };
  const row = { a: 1, b: 2n ** 60n, c: [0.1], d: decimal('-1.5'), e: [], f: null, s: { x: 3 } };
  await table.write(t.struct(before), [row]);
  const after = t.struct({
    ...{ a: t.double(), b: t.decimal(), c: t.array(t.decimal()), d: t.decimal(30, 3) },
    ...{ e: t.array(t.struct({ y: t.long() })), f: t.long().nullable() },
    ...{ s: t.struct({ y: t.string().optional(), x: t.long() }), z: t.map(t.day()).optional() },
  });
  const now = await table.write(after, [{ ...row, c: [decimal('0.1')], s: { x: 3n } }]);
  expect(table.stored).toMatchObject({ added: ['e', 's', 'z'], widened: ['a', 'b', 'c', 'd', 'e', 'f', 's'] });
  const narrower = await table.write(t.struct(before), [row]);
  expect(table.stored).toMatchObject({ added: [], widened: [] });
  expect(bytesOf([...(await table.read()), ...narrower])).toEqual(Array(4).fill(bytesOf(now)[0]));
});

test('what a table cannot hold is refused by name', async () => {
  const folder = await tempFolder();
  const table = new Table(folder);
  await table.write(t.struct({ a: t.string(), n: t.long(), p: t.any().modified({ isPlaceholder: true }) }), [
    { a: '', n: 1n, p: 'x' },
  ]);
  for (const [field, type] of [
    ['a', t.long()],
    ['n', t.double()],
    ['n', t.array(t.long())],
  ] as const)
    await expect(table.write(t.struct({ [field]: type }), [])).rejects.toMatchObject({
      reason: 'columnMismatch',
      facts: { field },
    });
  await table.write(t.struct({ p: t.long() }), []);
  await expect(table.read()).rejects.toMatchObject({ reason: 'columnMismatch', facts: { column: 'p' } });

  const schema = t.struct({ _id: t.integer(), a: t.string() });
  const partitionBy = parseLevels(['a']);
  expect(() => tableSchemaOf(schema, table.stored, { target: 't', log, partitionBy })).toThrow('has no partitions');
  await expect(new Table(folder, ['a']).write(schema, [{ _id: 1, a: '' }])).rejects.toMatchObject({
    reason: 'unfitPartitionValue',
  });
});

test('a file that is changed, cut or gone is named', async () => {
  const table = new Table(await tempFolder());
  await table.write(t.struct({ a: t.string() }), [{ a: 'some text' }]);
  const file = table.storage.locationOf(table.files[0].path);
  const bytes = await readFile(file);
  const changed = Buffer.from(bytes.toString('latin1').replace('some', 'same'), 'latin1');
  for (const content of [changed, bytes.subarray(0, -1), Buffer.alloc(bytes.length), undefined]) {
    await (content ? writeFile(file, content) : rm(file));
    await expect(table.read()).rejects.toMatchObject({ reason: 'tableDamaged', facts: { file } });
  }
});

test.skipIf(!hasPip)('delta-rs and Polars read and filter the tables, and we read what others write', async () => {
  const folder = await tempFolder();
  const types = new Table(join(folder, 'types'));
  const typeRows = await types.write(
    withId(EveryType),
    [0, 1, 2, 3, 4].map((_id) => ({ _id, ...everyTypeRows[_id % 2] })),
  );

  const names = new Table(join(folder, 'names'));
  const odd = { Qty: 1, qty: 2, 'a b': 3, '': 4, 'a.b': 5, _metadata: 6, '\ufeffid': 7 };
  const oddFields = Object.fromEntries(Object.keys(odd).map((name) => [name, t.integer()]));
  await names.write(withId(t.struct({ ...oddFields, s: t.array(t.struct({ X: t.integer() })) })), [
    { _id: 0, ...odd, s: [{ X: 7 }] },
  ]);
  await names.write(withId(t.struct({ s: t.array(t.struct({ x: t.integer() })) })), [{ _id: 1, s: [{ x: 8 }] }]);

  const partitions = new Table(join(folder, 'partitions'), [
    'text',
    'flag',
    'day',
    'n',
    { name: 'hour', field: 'at', unit: 'hour' },
  ]);
  const texts = ['a/b=c %20+é', 'null', null, 'a/b=c %20+é'];
  const day = new Date('1960-02-29Z');
  const arrivals: number[][] = [];
  const partitionRows = await partitions.write(
    withId(t.struct({ text: t.string().nullable(), flag: t.boolean(), day: t.day(), n: t.long(), at: t.timestamp() })),
    texts.map((text, _id) => ({ _id, text, flag: !text, day, n: -(2n ** 60n), at: day })),
    { observe: () => ({ add: (_, order) => arrivals.push([...(order as Float64Array)]) }) },
  );
  expect(arrivals.sort()).toEqual([[0, 3], [1], [2]]);
  expect(bytesOf(await partitions.read()).sort()).toEqual(bytesOf(partitionRows).sort());

  const bounds = new Table(join(folder, 'bounds'));
  const extremes = {
    text: [`${'é'.repeat(40)}z`, '\u{10ffff}'.repeat(20), '\uffff', '😀', '', null],
    long: [2n ** 53n + 1n, 2n ** 63n - 1n, -(2n ** 63n), 0n, null, null],
    float: [0.1, NaN, Infinity, 1, -0, 5e-45],
    double: [0.1, NaN, -Infinity, 1e308, -0, 5e-324],
    money: ['0.07', '-0.01', '1234567890123456789012345.67', '9999999999999.99', '8.20', '1'].map(decimal),
    at: [-1, 1, 8.64e15, -8.64e15, 253_402_300_799_999, 1_700_000_000_999].map((time) => new Date(time)),
  };
  const Bounds = withId(
    t.struct({
      text: t.string().nullable(),
      long: t.long().nullable(),
      float: t.float(),
      double: t.double(),
      money: t.decimal(30, 2),
      at: t.timestamp(),
    }),
  );
  for (const ids of [[0], [1, 3], [2], [4, 5]])
    await bounds.write(
      Bounds,
      ids.map((_id) => ({
        _id,
        ...Object.fromEntries(Object.entries(extremes).map(([name, values]) => [name, values[_id]])),
      })),
    );
  expect(
    (await bounds.read())
      .flatMap((batch) => batch.toRows())
      .sort((a, b) => a._id - b._id)
      .map(({ at }) => at),
  ).toEqual(extremes.at);

  for (const table of [types, names, partitions, bounds]) await table.commit();
  const read = await runPython(join(import.meta.dirname, 'data-engines.py'), folder);
  expect(read.bounds).toEqual({ agree: true, wrongFilters: [] });
  expect(read.partitions).toMatchObject({
    agree: true,
    wrongFilters: [],
    rows: texts.map((text) => ({ text, day: '1960-02-29', hour: '1960-02-29T00' })),
  });
  expect(read.types.agree && read.names.agree).toBe(true);
  expect(read.types.rows[0]).toMatchObject({
    id: '650000000000000000000001',
    uuid: '00010203-0405-4607-8809-0a0b0c0d0e0f',
    wide: '-123456789012345678901234567890.1234',
    free: '1.0E+300',
    at: '1969-12-31 23:59:59.999000+00:00',
    nothing: null,
  });
  expect(Object.keys(read.names.rows[0]).map((name) => name.replace(/_[0-9a-f]{8}$/, '#'))).toEqual([
    '_id',
    'Qty#',
    'qty',
    'a_b#',
    '#',
    'a.b',
    '_metadata#',
    '_id#',
    's',
  ]);
  expect(read.names.rows.map((row: any) => Object.values(row.s[0]))).toEqual([
    [7, null],
    [null, 8],
  ]);

  for (const path of ['second.parquet', 'spark.parquet', 'delta.parquet']) {
    const { size } = await stat(types.storage.locationOf(path));
    expect(bytesOf(await types.read([{ path, size, partitionValues: {} }])), path).toEqual(bytesOf(typeRows));
  }
});
