import { DataFrame, DBReader, DBWriter, t, verify } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { jobFrom } from '../jobs/job-files.js';
import { following } from '../targets/postgres/tables.js';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { range, withItems } from '../support/reading.js';
import { EQUAL } from './copies.js';
import { mended } from './mended.js';
import { shortenDelays } from './short-delays.js';

shortenDelays();

const Part = t.struct({ serialNo: t.string(), specs: t.any() });
const Line = t.struct({ unitPrice: t.struct({ net: t.integer() }), parts: t.array(Part) });
const Sale = t.struct({
  _id: t.integer(),
  shipTo: t.struct({ 'zip.code': t.string() }),
  cart: t.struct({ lineItems: t.array(Line) }).optional(),
});

function saleOf(_id: number, lines: number = 2, net: number = 1) {
  const parts = range(2).map((i) => ({ serialNo: `${_id}-${i}`, specs: { sizes: [1, 2] } }));
  const lineItems = range(lines).map(() => ({ unitPrice: { net }, parts }));
  return { _id, shipTo: { 'zip.code': '0150' }, cart: { lineItems } };
}

const LINES = 'copy__cart__line_items';
const PARTS = `${LINES}__parts`;
const TABLES = { nested: 'tables', names: 'snake_case' } as const;

async function copied(count: number, options: object = {}) {
  const copy = await following({ ...TABLES, ...options }, Sale);
  await copy.items.insertMany(range(count).map((id) => saleOf(id)));
  await copy.sync();
  const contents = () =>
    Promise.all([LINES, PARTS].map((table) => copy.sql(`select * from ${table} order by 1, 2, 3`)));
  return { ...copy, contents };
}

describe('verify of nested documents in a table', () => {
  it('finds and mends each kind of wrong child row, and names it as the source does', async () => {
    const { reader, writer, sql, contents } = await copied(11);
    const before = await contents();
    await sql(`
      update ${LINES} set unit_price__net = 9 where (_parent_id, _index) = (0, 1);
      update ${PARTS} set specs = '{"sizes": [1, 3]}' where (_parent_id, _index, _index_2) = (1, 1, 0);
      delete from ${PARTS} where (_parent_id, _index, _index_2) = (2, 0, 1);
      insert into ${LINES} values (3, 2, 1);
      insert into ${PARTS} values (4, 7, 0), (99, 0, 0);
      delete from copy where _id = 5;
      insert into ${LINES} values (5, 2, 1), (98, 0, 1);
      insert into copy values (98);
      update copy set ship_to__zip_code = '' where _id = 6;
      delete from ${LINES} where (_parent_id, _index) = (6, 0);
      alter table ${LINES} drop constraint ${LINES}_pkey;
      insert into ${LINES} select * from ${LINES} where (_parent_id, _index) = (7, 1)`);
    expect(await mended({ reader, writer })).toEqual([
      [0, 'different', 'cart.lineItems[1].unitPrice.net'],
      [1, 'different', 'cart.lineItems[1].parts[0].specs.sizes[1]'],
      [2, 'different', 'cart.lineItems[0].parts[1]'],
      [3, 'different', 'cart.lineItems[2]'],
      [4, 'different', 'cart.lineItems[7].parts[0]'],
      [5, 'missing'],
      [6, 'different', 'shipTo["zip.code"]', 'cart.lineItems[0]'],
      [7, 'different', 'cart.lineItems[1]'],
      [98, 'extra'],
      [99, 'extra'],
    ]);
    expect(await contents()).toEqual(before);

    await sql(`drop table ${PARTS}`);
    expect(await mended({ reader, writer })).not.toEqual([]);
    expect(await contents()).toEqual(before);
  });

  it.each(['mark', 'ignore'])(
    'leaves the children of a parent that onDelete %s keeps, but no orphan',
    async (onDelete) => {
      const { reader, writer, items, sql, sync, contents } = await copied(2, { onDelete });
      const before = await contents();
      await items.deleteOne({ _id: 0 });
      await sync();
      await sql(`insert into ${LINES} values (99, 0, 1)`);
      expect((await mended({ reader, writer })).map(([id]) => id)).toEqual([99]);
      expect(await contents()).toEqual(before);
    },
  );

  it('accepts the children of any repeat of an id, and those that an update leaves', async () => {
    const [{ db, mongo }, { postgres, sql }] = await Promise.all([freshDatabase(), freshPostgres()]);
    const sales = [saleOf(0, 3), saleOf(0, 2, 5), { _id: 1, shipTo: saleOf(1).shipTo }];
    await db.collection('sales').insertMany(sales.map((sale) => ({ sale })));
    const pipeline = [{ $replaceWith: '$sale' }];
    const reader = new DBReader({ connection: mongo, source: 'sales', dfSchema: Sale, pipeline });
    const options = { ...TABLES, operationType: 'update' } as const;
    const writer = new DBWriter({ connection: postgres, target: 'copy', options });
    await writer.run(DataFrame.from([saleOf(1)], Sale));
    await writer.run(await reader.run());
    expect(await verify({ reader, writer })).toMatchObject(EQUAL);

    await sql(`delete from ${LINES} where _index = 0; update ${LINES} set unit_price__net = 7`);
    expect(await mended({ reader, writer })).toEqual([[0, 'different', 'cart.lineItems[0]', 'cart.lineItems[1]']]);
  });

  it('has a resync mend the children, and clear those of an array that the schema has lost', async () => {
    const [{ items, uri }, { uri: target, sql }] = await Promise.all([
      withItems([saleOf(0), saleOf(1)]),
      freshPostgres(),
    ]);
    const connection = { uri: target };
    const jobOf = async (dfSchema: object) => {
      const reader = { source: items.collectionName, dfSchema, hwm: { name: 'sales' } };
      const streams = [{ reader, writer: { connection, target: 'copy', options: TABLES } }];
      return (await jobFrom({ connection: { uri }, store: { connection }, streams }, { logger: { warn() {} } })).job;
    };
    const job = await jobOf(Sale);
    await job.run();
    await sql(`delete from ${PARTS} where _parent_id = 1`);
    expect((await job.resync()).streams).toMatchObject([{ ok: true, repaired: 1 }]);
    expect(await sql(`select from ${PARTS}`)).toHaveLength(8);

    const narrower = await jobOf(t.struct({ _id: t.integer() }));
    expect((await narrower.resync()).streams).toMatchObject([{ ok: true, repaired: 2 }]);
    expect(await sql(`select from ${LINES} union all select from ${PARTS}`)).toEqual([]);
  });

  it('names a field of a struct under columns', async () => {
    const { reader, writer, sql } = await copied(1, { nested: 'columns' });
    await sql(`update copy set cart__line_items = jsonb_set(cart__line_items, '{1,unitPrice,net}', '3')`);
    expect(await mended({ reader, writer })).toEqual([[0, 'different', 'cart.lineItems[1].unitPrice.net']]);
  });
});
