import { ObjectId, UUID } from 'mongodb';
import { DBReader, SamplePartitioner, t } from 'tidemark';
import { expect, it } from 'vitest';
import { warnIfRangesMissCache } from '../../src/partition/random-ids.js';
import { readingOf } from '../../src/reader/db-reader.js';
import { monitored, range, withItems } from '../support/reading.js';

const dfSchema = t.struct({ _id: t.integer() });

it('scans a collection unless the user, a pipeline or a selective index says otherwise', async () => {
  const database = await withItems();
  await database.items.insertMany(range(50_000).map((_id) => ({ _id, v: _id })));
  const lookup = { $lookup: { from: 'items', localField: 'v', foreignField: '_id', as: 'same' } };
  const few = { v: { $lt: 10 } };
  for (const [settings, rows, scans] of [
    [{}, 50_000, true],
    [{ where: few }, 10, true],
    [{ where: { _id: { $gte: 10 } } }, 49_990, true],
    [{ where: { _id: { $lt: 10 } } }, 10, false],
    [{ where: few, hint: { _id: 1 } }, 10, false],
    [{ where: few, options: { concurrency: 2 } }, 10, false],
    [{ where: few, options: { partitioner: new SamplePartitioner() } }, 10, false],
    // Asked for the tokens of this one, the server would abort.
    [{ where: few, pipeline: lookup }, 10, false],
  ] as [object, number, boolean][]) {
    const { mongo, commands } = monitored(database);
    const frame = await new DBReader({ connection: mongo, source: 'items', dfSchema, ...settings }).run();
    const found = (await frame.toArray()).length;
    const hasScanned = commands.some(({ command }) => command.$_requestResumeToken && !command.limit);
    expect([settings, found, hasScanned]).toEqual([settings, rows, scans]);
  }
});

it.each([
  ['random ids beyond the cache', () => new UUID(), 1e12, 1],
  ['random ids in the cache', () => new UUID(), 1e3, 0],
  ['ids in order', () => new ObjectId(), 1e12, 0],
])('warns of ranges only where they miss the cache: %s', async (_, newId, count, expected) => {
  const { mongo, items, warnings } = await withItems();
  await items.insertMany(range(300).map(() => ({ _id: newId() })));
  const source = readingOf(new DBReader({ connection: mongo, source: 'items', dfSchema })).newSource();
  await warnIfRangesMissCache(source, { kind: 'collection', count, averageSize: 1000 });
  expect(warnings).toEqual(Array(expected).fill(expect.stringContaining('ids in random order')));
});
