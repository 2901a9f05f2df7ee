import type { Collection } from 'mongodb';
import { DBReader, DBWriter, t } from 'tidemark';
import { expect, it } from 'vitest';
import { itemsUpTo } from '../../changes/mirror.js';
import { following } from './following.js';

const indexesOf = async (collection: Collection<any>) =>
  Object.fromEntries((await collection.indexes()).slice(1).map(({ name, v: _, ...index }) => [name, index]));

it('makes the indexes with the last window of the first copy, and makes up for them in a later run', async () => {
  const { items, copy, mongo, reader, strategy, writer, sync, warnings } = await following(
    { copyIndexes: true },
    {},
    { maxChanges: 100 },
  );
  await items.insertMany(itemsUpTo(250).map(({ _id }) => ({ _id, n: _id })));
  await items.createIndex({ n: -1 }, { unique: true, expireAfterSeconds: 1, sparse: true });
  const counts: number[] = [];
  await strategy.run(async () => {
    await writer.run(await reader.run());
    counts.push((await copy.indexes()).length);
  });
  expect(counts).toEqual([1, 1, 2]);
  const expected = { 'n_-1': { key: { n: -1 }, sparse: true } };
  expect(await indexesOf(copy)).toEqual(expected);

  await copy.dropIndexes();
  const restarted = new DBWriter({ connection: mongo, target: 'copy', options: { copyIndexes: true } });
  await strategy.run(async () => restarted.run(await reader.run()));
  await sync();
  expect(await indexesOf(copy)).toEqual(expected);
  expect(warnings).toEqual([]);
});

it('follows renames, and names each index that would leak, mislead or fail', async () => {
  const { db, mongo, copy, warnings } = await following();
  const people = db.collection<any>('people');
  await people.insertOne({ _id: 1, email: 'a@b', pin: 1, age: 3, bio: 'hi', home: { city: 'x', key: 'k' } });
  const partial = (name: string, partialFilterExpression: object) => ({
    name,
    key: { age: 1 },
    partialFilterExpression,
  });
  await people.createIndexes([
    { name: 'email', key: { email: 1, age: -1 } },
    { name: 'text', key: { bio: 'text' } },
    { name: 'own', key: { 'home.city': 1 } },
    partial('adults', { $or: [{ age: { $gt: 17 } }, { bio: 'hi' }] }),
    { name: 'pin', key: { pin: 1 } },
    { name: 'other', key: { other: 1 } },
    { name: 'clash', key: { age: 'hashed' } },
    partial('byEmail', { email: 'SECRET' }),
    partial('byHome', { home: { city: 'x', key: 'SECRET' } }),
  ]);
  await copy.createIndex({ 'home.city': 1 }, { name: 'mine', unique: true });
  await copy.createIndex({ mine: 1 }, { name: 'clash' });
  const [text, integer] = [t.string(), t.integer()];
  const home = t.struct({ city: text, key: text });
  const dfSchema = t.struct({ _id: integer, email: text, pin: integer, age: integer, bio: text, home });
  const frame = await new DBReader({ connection: mongo, source: 'people', dfSchema }).run();
  const shaped = frame
    .drop('pin')
    .drop('home.key')
    .hash(['email'], { key: 'k'.repeat(16) })
    .rename({ age: 'years', bio: 'about' });
  await new DBWriter({ connection: mongo, target: 'copy', options: { copyIndexes: true, ifExists: 'overwrite' } }).run(
    shaped,
  );

  const made = await indexesOf(copy);
  expect(Object.keys(made).sort()).toEqual(['adults', 'clash', 'email', 'mine', 'text']);
  expect(made).toMatchObject({
    email: { key: { email: 1, years: -1 } },
    text: { weights: { about: 1 } },
    adults: { key: { years: 1 }, partialFilterExpression: { $or: [{ years: { $gt: 17 } }, { about: 'hi' }] } },
  });
  expect(warnings.map((warning) => /index (.*?)\. /.exec(warning)?.[1])).toEqual([
    '"pin", because "pin" is dropped',
    '"other", because "other" is not copied',
    '"byEmail", because "email" is hashed',
    '"byHome", because its filter holds a document for "home", which may have a hidden field',
    '"clash", because the server refused it with IndexKeySpecsConflict',
  ]);
  expect(warnings.at(-1)).toContain('Drop that with dropIndex("clash")');
  expect(JSON.stringify([made, warnings])).not.toContain('SECRET');
});
