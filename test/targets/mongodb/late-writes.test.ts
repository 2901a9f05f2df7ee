import { once } from 'node:events';
import { connect } from 'node:net';
import { DBWriter, type WriteOptions } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { mirrored } from '../../changes/mirror.js';
import { proxied } from '../../support/proxy.js';
import { monitored } from '../../support/reading.js';

/** A copy behind a proxy that can take requests off the wire, and deliver them later. */
async function setUp(options: WriteOptions = {}, clientOptions = {}) {
  const mirror = await mirrored();
  const { proxy, uri } = await proxied(mirror.uri);
  const { mongo } = monitored(
    { ...mirror, uri },
    { heartbeatFrequencyMS: 100, minHeartbeatFrequencyMS: 10, ...clientOptions },
  );
  const writer = new DBWriter({ connection: mongo, target: 'copy', options });
  const held: Buffer[] = [];
  function holdBack(times: number, cuts = true) {
    proxy.toServer = (bytes, line) => {
      if (held.length >= times || !/deletes|updates/.test(bytes.toString('latin1'))) return bytes;
      held.push(bytes);
      return void (cuts && line.cut());
    };
  }
  async function deliver() {
    expect(held).not.toEqual([]);
    const socket = connect(Number(new URL(mirror.uri).port), '127.0.0.1');
    for (const bytes of held) await (socket.write(bytes), once(socket, 'data'));
    socket.destroy();
  }
  const sync = () => mirror.strategy.run(async () => writer.run(await mirror.reader.run()));
  await mirror.items.insertOne({ _id: 1, n: 0 });
  await sync();
  return { ...mirror, sync, holdBack, deliver, copy: mirror.db.collection<any>('copy') };
}

describe.each(['delete', 'mark'] as const)('under onDelete %s, a request that lands late', (onDelete) => {
  it.each([
    ['that found its row', 1],
    ['that found no row', 2],
  ])('spares the id that has come back, after a retry %s', async (_, _id) => {
    const { items, copy, sync, holdBack, deliver } = await setUp({ onDelete });
    await items.updateOne({ _id }, { $set: { n: 1 } }, { upsert: true });
    await items.deleteOne({ _id });
    holdBack(1);
    expect(await sync()).toMatchObject([{ deleted: 2 - _id }]);
    await items.insertOne({ _id, n: 2 });
    await sync();
    await deliver();
    expect(await copy.findOne({ _id })).toEqual({ _id, n: 2 });
  });
});

it('calls off a write that it has given up', async () => {
  const { items, copy, sync, holdBack, deliver } = await setUp();
  await items.updateOne({ _id: 1 }, { $set: { n: 1 } });
  holdBack(4);
  await expect(sync()).rejects.toMatchObject({ name: 'WriteError' });
  await items.updateOne({ _id: 1 }, { $set: { n: 2 } });
  await sync();
  await deliver();
  expect(await copy.find().toArray()).toEqual([{ _id: 1, n: 2 }]);
});

it('calls off a delete that has timed out', async () => {
  const { items, copy, sync, holdBack, deliver } = await setUp({}, { socketTimeoutMS: 2000 });
  await items.deleteOne({ _id: 1 });
  holdBack(1, false);
  expect(await sync()).toMatchObject([{ deleted: 1 }]);
  await items.insertOne({ _id: 1, n: 2 });
  await sync();
  await deliver();
  expect(await copy.find().toArray()).toEqual([{ _id: 1, n: 2 }]);
});

it('warns of one that it cannot call off', async () => {
  const { items, sync, holdBack, warnings } = await setUp({}, { retryWrites: false });
  await items.deleteOne({ _id: 1 });
  holdBack(1);
  await expect(sync()).rejects.toMatchObject({ name: 'WriteError' });
  expect(warnings).toEqual([expect.stringContaining('may yet be applied over newer rows')]);
});
