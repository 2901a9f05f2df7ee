import { readdir, readFile, rm, utimes, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { removalOf, withVector, type Action } from '../../../src/targets/delta/log/actions.js';
import { DeltaLog } from '../../../src/targets/delta/log/delta-log.js';
import { checkpointName, commitName } from '../../../src/targets/delta/log/listing.js';
import { readVector, vectorFileOf, writeVectors } from '../../../src/targets/delta/log/vectors.js';
import { LocalFolder } from '../../../src/targets/files/storage/local-folder.js';
import { RowSet } from '../../../src/targets/lake/row-set.js';
import { hasPip, runPython } from '../../support/pyarrow.js';
import { tempFolder } from '../../support/temp-folder.js';
import { commit, CREATE, fileNamed, logCases, METADATA, put } from './log-cases.js';

const open = async () => new LocalFolder(await tempFolder());
const upTo = (count: number) => Array.from({ length: count }, (_, index) => index);

logCases(open);

/** Versions 0 to 4, with a checkpoint at 2. */
async function history() {
  const storage = await open();
  const log = new DeltaLog(storage);
  await commit(log, ...CREATE);
  for (const name of 'abcd') {
    const snapshot = await commit(log, { add: fileNamed(name) });
    if (name === 'b') await log.checkpoint(snapshot);
  }
  return { storage, log };
}

it.each<[string, string, (bytes: Buffer) => Uint8Array | string | undefined]>([
  ['missing', commitName(3), () => undefined],
  ['empty', commitName(4), () => ''],
  ['cut in a line', commitName(3), (bytes) => bytes.subarray(0, -9)],
  ['cut after a line', commitName(4), (bytes) => bytes.subarray(0, bytes.indexOf('\n') + 1)],
  ['without a path', commitName(4), () => '{"add":{"size":1}}'],
  ['cut', checkpointName(2), (bytes) => bytes.subarray(0, -9)],
])('names a file that is %s: %s', async (_, name, damage) => {
  const { storage } = await history();
  const file = storage.locationOf(name);
  const content = damage(await readFile(file));
  await (content === undefined ? rm(file) : writeFile(file, content));
  await expect(new DeltaLog(storage).refresh()).rejects.toMatchObject({ reason: 'tableDamaged', facts: { file } });
});

const column = { name: 'n', type: 'long', nullable: true, metadata: { 'delta.invariants': '{}' } };
it.each<[string, Action]>([
  ['rowTracking', { protocol: { minReaderVersion: 1, minWriterVersion: 7, writerFeatures: ['rowTracking'] } }],
  ['writer version 8', { protocol: { minReaderVersion: 1, minWriterVersion: 8 } }],
  ['columnMapping', { metaData: { ...METADATA, configuration: { 'delta.columnMapping.mode': 'name' } } }],
  ['changeDataFeed', { metaData: { ...METADATA, configuration: { 'delta.enableChangeDataFeed': 'true' } } }],
  ['invariants', { metaData: { ...METADATA, schemaString: JSON.stringify({ type: 'struct', fields: [column] }) } }],
  ['files outside its folder', { add: { ...fileNamed('a'), path: 's3://other/a' } }],
  ['files outside its folder', { add: fileNamed('../a') }],
])('refuses a table once it uses %s', async (feature, action) => {
  const storage = await open();
  const log = new DeltaLog(storage);
  await commit(log, ...CREATE);
  await put(storage, commitName(1), JSON.stringify(action));
  await expect(log.refresh()).rejects.toMatchObject({ reason: 'tableFeatureUnsupported', facts: { feature } });
});

it('cleans only what no version since a time needs, and forgets the tombstones that another has dropped', async () => {
  const { storage, log } = await history();
  const snapshot = await commit(log, { remove: removalOf(fileNamed('a'), true, 5) });
  expect((await commit(log)).tombstones.size).toBe(1);
  await new DeltaLog(storage).checkpoint(snapshot, 6);
  expect((await log.refresh())!.tombstones.size).toBe(0);
  await put(storage, commitName(1).replace('json', 'crc'), '{}');
  expect(await log.clean(Date.now() - 60_000)).toBe(0);
  for (const version of upTo(4)) await utimes(storage.locationOf(commitName(version)), 1, 1);
  expect(await log.clean(Date.now() - 60_000)).toBe(3);
  const checkpoint = await readFile(storage.locationOf(checkpointName(5)));
  await put(storage, checkpointName(5), 'damaged');
  await expect(log.clean(Infinity)).rejects.toMatchObject({ reason: 'tableDamaged' });
  await put(storage, checkpointName(5), checkpoint);
  expect(await log.clean(Infinity)).toBe(4);
  expect([...(await new DeltaLog(storage).refresh())!.files.keys()]).toEqual(['b', 'c', 'd']);
});

it('reads vectors that are inline or have runs, and names a damaged one', async () => {
  const storage = await open();
  const sets = [[], [0, 65_535, 65_536, 2 ** 32 - 1], upTo(4096), upTo(4097)];
  const vectors = await writeVectors(
    storage,
    sets.map((rows) => new RowSet(rows)),
  );
  const read = async (deletionVector: (typeof vectors)[0]) => [
    ...(await readVector(storage, { path: 'a', deletionVector })),
  ];
  expect(await Promise.all(vectors.map(read))).toEqual(sets);
  const inline = { pathOrInlineDv: '^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L', sizeInBytes: 44 };
  expect(await read({ storageType: 'i', ...inline, cardinality: 6 })).toEqual([3, 4, 7, 11, 18, 29]);
  const runs = Buffer.from(
    '0100000000000000 00000000 3b300000 01 01000300 0200 05000200 09000000'.replaceAll(' ', ''),
    'hex',
  );
  expect([...RowSet.fromBytes(runs)]).toEqual([65_541, 65_542, 65_543, 65_545]);
  expect(vectorFileOf({ ...vectors[0], pathOrInlineDv: 'ab^-aqEH.-t@S}K{vb[*k^' })).toBe(
    'ab/deletion_vector_d2c639aa-8816-431a-aaf6-d3fe2512ff61.bin',
  );
  const file = storage.locationOf(vectorFileOf(vectors[3])!);
  await writeFile(file, (await readFile(file)).fill(7, vectors[3].offset! + 99, vectors[3].offset! + 100));
  await expect(read(vectors[3])).rejects.toMatchObject({ reason: 'tableDamaged', facts: { file } });
});

it('widens the bounds of a file with a vector, and changes no other statistic', () => {
  const stats = '{"numRecords":2,"maxValues":{"n":9007199254740993,"tightBounds":true,"s":"}"},"tightBounds":true}';
  const vector = { storageType: 'i', pathOrInlineDv: '', sizeInBytes: 0, cardinality: 0 } as const;
  expect(withVector({ ...fileNamed('a'), stats }, vector, 2).stats).toBe(stats.replace(/true}$/, 'false}'));
  expect(withVector(fileNamed('a'), vector, 2).stats).toBe('{"numRecords":2,"tightBounds":false}');
});

const WRITE = `
import sys, pyarrow as pa, deltalake as d
for p, count in [(None, 140000), ('a b%', 3)]:
  rows = pa.table({'n': range(count), 'p': pa.array([p] * count, pa.string())})
  d.write_deltalake(sys.argv[1], rows, mode='append', partition_by=['p'])
d.DeltaTable(sys.argv[1]).create_checkpoint()
print(0)`;
const READ = `
import sys, json, pyarrow as pa, polars as pl, deltalake as d
table = d.DeltaTable(sys.argv[1])
query = 'select p, count(*) c, sum(n) s from t group by p order by c'
rows = pa.table(d.QueryBuilder().register('t', table).execute(query).read_all()).to_pylist()
# Polars ignores the vector of a file whose path has an escape.
polars = pl.read_delta(sys.argv[1]).filter(pl.col('p').is_null())['n'].sum()
print(json.dumps([rows, polars, table.transaction_version('job')]))
table.alter.set_table_description('orders')
d.DeltaTable(sys.argv[1]).create_checkpoint()`;

it.skipIf(!hasPip)('shares checkpoints and vectors with delta-rs and Polars', { timeout: 300_000 }, async () => {
  const storage = await open();
  await runPython('-c', WRITE, storage.location);
  const log = new DeltaLog(storage);
  await log.clean(Infinity);
  const base = (await log.refresh())!;
  const [large, small] = [...base.files.values()].sort((a, b) => b.size - a.size);
  expect([large.partitionValues, small.partitionValues]).toEqual([{ p: null }, { p: 'a b%' }]);
  expect(await Promise.all([...base.files.keys()].map((name) => storage.read(name)))).not.toContain(undefined);

  const [many, one] = await writeVectors(storage, [new RowSet([...upTo(5000), 139_999]), new RowSet([1])]);
  const snapshot = await commit(
    log,
    CREATE[0],
    { metaData: { ...base.metadata, configuration: METADATA.configuration } },
    { txn: { appId: 'job', version: 7 } },
    ...[large, small].map((file) => ({ remove: removalOf(file, true) })),
    { add: withVector(large, many, 140_000) },
    { add: withVector(small, one, 3) },
  );
  await log.checkpoint(snapshot);
  await log.clean(Infinity);
  expect(await readdir(join(storage.location, '_delta_log'))).toHaveLength(3);
  const sum = upTo(139_999).reduce((total, n) => total + (n < 5000 ? 0 : n));
  const groups = [
    { p: 'a b%', c: 2, s: 2 },
    { p: null, c: 134_999, s: sum },
  ];
  expect(await runPython('-c', READ, storage.location)).toEqual([groups, sum, 7]);

  const after = (await log.refresh())!;
  expect(after).toMatchObject({ checkpointVersion: 3, metadata: { description: 'orders' }, txns: snapshot.txns });
  expect([...after.tombstones.keys()].sort()).toEqual([...base.files.keys()].sort());
  for (const [name, { partitionValues, stats, deletionVector }] of snapshot.files)
    expect(after.files.get(name)).toMatchObject({ partitionValues, stats, deletionVector });
});
