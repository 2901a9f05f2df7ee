import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { Binary, Decimal128, Double, Long, ObjectId, UUID } from 'mongodb';
import { ChangeStreamStrategy, DataFrame, DBReader, FileDFWriter, MemoryHWMStore, t, verify } from 'tidemark';
import type { Schema } from 'tidemark';
import { describe, expect, it } from 'vitest';
import type { Difference, RowName } from '../../../src/targets/comparison.js';
import { targetOf } from '../../../src/targets/target.js';
import { freshDatabase } from '../../support/database.js';
import { EveryType, everyTypeRows } from '../../support/every-type.js';
import { hasPip, runPython } from '../../support/pyarrow.js';
import { range } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';
import { EQUAL, Order, orderOf } from '../../verify/copies.js';
import { shortenDelays } from '../../verify/short-delays.js';

shortenDelays();

/** Rows of our own against a table, by way of the comparer. */
async function comparing(schema: Schema<any>, options = {}) {
  const writer = new FileDFWriter({ path: await tempFolder(), format: 'delta', ...options });
  const comparer = targetOf(writer)!.comparer!({ followsChanges: false, collation: undefined, signal: undefined });
  const frame = (rows: unknown[]) => DataFrame.from(rows, schema);
  const compare = async (rows: unknown[], only?: RowName[]) => {
    const found: Difference[] = [];
    for await (const some of comparer.compare(frame(rows), { only })) found.push(...some);
    return found.sort((a, b) => a.kind.localeCompare(b.kind) || (a.key < b.key ? -1 : 1));
  };
  /** Gives what was wrong, after showing that a second look agrees and that mending leaves nothing. */
  const mended = async (rows: unknown[]) => {
    const found = await compare(rows);
    expect(await compare(rows, found)).toEqual(found);
    await comparer.repair(frame(rows), found, 'delete');
    expect(await compare(rows)).toEqual([]);
    return found.map(({ id, kind, paths }) => [id, kind, ...paths]);
  };
  return { mended, write: (rows: unknown[]) => writer.run(frame(rows)) };
}

async function orders(count: number, options = {}) {
  const { db, mongo } = await freshDatabase();
  const source = db.collection<any>('orders');
  await source.insertMany(range(count).map((id) => orderOf(id)));
  const path = await tempFolder();
  const reading = { connection: mongo, source: 'orders', dfSchema: Order };
  return { source, path, reading, writer: new FileDFWriter({ path, format: 'delta', ...options }) };
}

describe('verify of a Delta table', () => {
  it.skipIf(!hasPip)('finds and repairs what another engine has changed, and writes nothing until then', async () => {
    const { path, reading, writer } = await orders(50, { deletionVectors: false });
    const reader = new DBReader(reading);
    await writer.run(await reader.run());
    expect(await verify({ reader, writer })).toEqual({ ...EQUAL, rows: 50 });
    const damage = `
import sys, deltalake as d, pyarrow.compute as c
t = d.DeltaTable(sys.argv[1])
snappy = d.WriterProperties(compression='SNAPPY')
rows = t.to_pyarrow_table(filters=[('_id', '=', 4)])
t.update(updates={'total': "'0'"}, predicate='_id = 1', writer_properties=snappy)
t.delete('_id = 2', writer_properties=snappy)
d.write_deltalake(t, rows, mode='append', writer_properties=snappy)
d.write_deltalake(t, rows.set_column(0, '_id', c.negate(rows['_id'])), mode='append', writer_properties=snappy)
print(0)`;
    await runPython('-c', damage, path);
    const files = await readdir(path, { recursive: true });
    const { examples, ...counts } = await verify({ reader, writer });
    expect(counts).toMatchObject({ missing: 1, different: 2, extra: 1 });
    expect(examples.toSorted((a, b) => Number(a.id) - Number(b.id))).toEqual([
      { id: -4, kind: 'extra', paths: [] },
      { id: 1, kind: 'different', paths: ['total'] },
      { id: 2, kind: 'missing', paths: [] },
      { id: 4, kind: 'different', paths: ['_id'] },
    ]);
    expect(await readdir(path, { recursive: true })).toEqual(files);
    expect(await verify({ reader, writer, repair: true })).toMatchObject({ repaired: 3, extra: 1 });
    expect(await verify({ reader, writer, repair: true, deleteExtra: true })).toMatchObject({ repaired: 1, extra: 0 });
    expect(await verify({ reader, writer })).toEqual({ ...EQUAL, rows: 50 });

    const lost = (await readdir(path)).filter((name) => /^part-.*parquet$/.test(name));
    for (const name of lost) await rm(join(path, name));
    await expect(verify({ reader, writer })).rejects.toMatchObject({ reason: 'tableDamaged' });
  });

  it('tells pending changes from wrong rows, and marks an extra row where the writer does', async () => {
    const { source, reading, writer } = await orders(20, { onDelete: 'mark' });
    const reader = new DBReader({ ...reading, hwm: { name: 'orders' } });
    const store = new MemoryHWMStore();
    const follow = () => new ChangeStreamStrategy({ store }).run(async () => writer.run(await reader.run()));
    await follow();
    await source.deleteOne({ _id: 0 });
    await follow();
    await writer.run(DataFrame.from([orderOf(3, 9), orderOf(77)], Order));
    await source.updateOne({ _id: 5 }, { $set: { at: new Date(0) } });
    expect(await verify({ reader, writer, store })).toMatchObject({ different: 1, extra: 1, pending: 1 });
    expect(await verify({ reader, writer, store, repair: true })).toMatchObject({ repaired: 2, pending: 1 });
    await follow();
    expect(await verify({ reader, writer, store })).toEqual({ ...EQUAL, rows: 19 });
  });

  it('compares every type, and names fields as the frame does', async () => {
    const Row = t.struct({ _id: t.integer(), 'a b': t.string(), all: EveryType });
    const [full, sparse] = everyTypeRows;
    const { write, mended } = await comparing(Row, { partitionBy: ['a b'] });
    const rows = [full, sparse, full].map((all, _id) => ({ _id, 'a b': 'x/é', all }));
    expect(await mended(rows)).toEqual(range(3).map((id) => [id, 'missing']));
    const all = {
      ...full,
      double: 0,
      lists: [[{ n: 1n, inner: { s: 'b' } }, ...full.lists[0]!.slice(1)], []],
      map: {},
    };
    await write([{ _id: 0, 'a b': 'y', all }]);
    const paths = ['all.double', 'all.lists[0][0].inner.s', 'all.lists[2]', 'all.map["a.b"]', 'all.map.none'];
    // Of two rows with one id, the last counts.
    expect(await mended([{ ...rows[1], all }, ...rows])).toEqual([[0, 'different', '["a b"]', ...paths]]);
  });

  const oid = new ObjectId('650000000000000000000001');
  const uuid = new UUID('00010203-0405-4607-8809-0a0b0c0d0e0f');
  it.each([
    [t.objectId(), oid, oid],
    [t.uuid(), uuid, uuid],
    [t.decimal(), Decimal128.fromString('1.50'), Decimal128.fromString('1.5')],
    [t.any(), new Double(2 ** 40), 2n ** 40n],
    [t.binary(), new Binary(Buffer.of(1), 128), new Binary(Buffer.of(1))],
    [t.struct({ k: t.objectId(), K: t.long() }), { k: oid, K: 1n }, { k: oid, K: Long.ONE }],
  ])('names and removes an extra row with an id of %s', async (type, _id, shown) => {
    const { write, mended } = await comparing(t.struct({ _id: type }));
    await write([{ _id }]);
    expect(await mended([{ _id }])).toEqual([]);
    expect(await mended([])).toEqual([[shown, 'extra']]);
  });

  it('counts the copies of rows without an id', async () => {
    const { write, mended } = await comparing(t.struct({ v: t.string() }));
    const rowsOf = (text: string) => [...text].map((v) => ({ v }));
    await write(rowsOf('aaabcd'));
    const kinds = (await mended(rowsOf('abbbc'))).map(([, kind]) => kind);
    expect(kinds).toEqual(['extra', 'extra', 'extra', 'missing', 'missing']);
  });
});
