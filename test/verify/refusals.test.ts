import { ConfigError, DBReader, FileDFWriter, HWMError, verify, type DataFrame, type Row } from 'tidemark';
import { expect, it } from 'vitest';
import { errorOf, openCursors } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';
import { EQUAL, Order, shop } from './copies.js';
import { shortenDelays } from './short-delays.js';

shortenDelays();

type Orders = DataFrame<Row<typeof Order>>;

async function expectRefusal(work: Promise<unknown>, message: RegExp, kind: unknown = ConfigError): Promise<void> {
  const error = await errorOf(work);
  expect(error.message).toMatch(message);
  expect(error).toBeInstanceOf(kind);
}

it('refuses what it cannot compare', async () => {
  const { source, reader, writer, store, sync } = await shop(2);
  await sync();
  const folder = new FileDFWriter({ path: await tempFolder(), format: 'parquet' });
  await expectRefusal(verify({ reader, writer: folder }), /cannot compare .* folder/);
  await expectRefusal(verify({ reader, writer: {} as never }), /writer must be a DBWriter/);
  await expectRefusal(verify({ reader, writer, deleteExtra: true }), /repair is not set/);
  await expectRefusal(verify({ reader, writer, transform: (() => {}) as never }), /transform.* takes a DataFrame/);
  const renumber = (df: Orders) => df.map(Order, (order) => ({ ...order, _id: order._id + 1 }));
  await expectRefusal(verify({ reader, writer, transform: renumber, repair: true }), /transform does not keep it/);
  const other = new DBReader({ ...source, source: 'copy', hwm: { name: 'orders' } });
  await expectRefusal(verify({ reader: other, writer, store }), /belongs to .*orders/, HWMError);
});

it('does not empty a target for a source that is missing, or that goes during the repair', async () => {
  const { orders, source, reader, writer, store, sync, copy } = await shop(2);
  await sync();
  const misspelt = new DBReader({ ...source, source: 'order' });
  await expectRefusal(verify({ reader: misspelt, writer, repair: true, deleteExtra: true }), /no collection "order"/);
  await copy.damage('digit', 1);
  const onProgress = ({ phase }: { phase: string }) => phase === 'repair' && orders.drop();
  await expect(verify({ reader, writer, store, repair: true, onProgress })).rejects.toThrow(/orders was dropped/);
  expect(await copy.contents()).toHaveLength(2);
});

it('repairs a reshaped copy only with its transform', async () => {
  const { reader, writer, store, sync, copy, warnings } = await shop(4);
  const transform = (df: Orders) => df.filter(({ _id }) => _id < 2);
  const block = async () => writer.run(transform(await reader.run()));
  await sync(block);
  await sync(block);
  await expectRefusal(verify({ reader, writer, store, repair: true }), /were reshaped .* no transform/);
  expect(await copy.contents()).toHaveLength(2);
  expect(await verify({ reader, writer, store })).toMatchObject({ missing: 2 });
  expect(warnings).toEqual([expect.stringContaining('were reshaped')]);
  expect(await verify({ reader, writer, store, transform, repair: true })).toEqual({ ...EQUAL, rows: 2 });
});

it('deletes nothing where a malformed document may be the reason for an extra row', async () => {
  const { orders, source, writer, copy } = await shop(2);
  const reader = new DBReader({ ...source, options: { mode: 'dropMalformed' } });
  const transform = (df: Orders) => df.map(Order, (order) => ({ ...order, _id: order._id + 10 }));
  await writer.run(transform(await reader.run()));
  await orders.updateOne({ _id: 1 }, { $set: { at: 'soon' } });
  await expectRefusal(verify({ reader, writer, transform, repair: true, deleteExtra: true }), /dropped malformed/);
  expect(await copy.contents()).toHaveLength(2);
});

it.each(['compare', 'recheck', 'repair'])('stops at a signal in the phase %s', async (stopsIn) => {
  const database = await shop(2);
  const { reader, writer, store, sync, copy } = database;
  await sync();
  await copy.damage('lost', 1);
  const stop = new AbortController();
  const onProgress = ({ phase }: { phase: string }) => phase === stopsIn && stop.abort(new Error('enough'));
  await expect(verify({ reader, writer, store, repair: true, onProgress, signal: stop.signal })).rejects.toThrow(
    'enough',
  );
  expect(await copy.contents()).toHaveLength(1);
  await expect.poll(() => openCursors(database)).toBe(0);
});
