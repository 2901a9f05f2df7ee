import { BSON } from 'mongodb';
import { expect, it, onTestFinished, vi } from 'vitest';
import { documentsOfSequence, idOf } from '../../src/bson/documents.js';
import { valuesOf } from '../../src/bson/ids.js';
import { GivenIds } from '../../src/reader/given-ids.js';
import { IdFilter } from '../../src/reader/id-filter.js';

const COUNT = 3000;

it.each([
  ['in a file', false],
  ['in memory, where no file can be made', true],
])('gives each id once, though the filter errs and the scan repeats, with the ids %s', async (_, lacksRoom) => {
  if (lacksRoom) vi.stubEnv('TMPDIR', import.meta.filename);
  let calls = 0;
  const { mayHave } = IdFilter.prototype;
  const errs = vi.spyOn(IdFilter.prototype, 'mayHave').mockImplementation(function (this: IdFilter, ...id) {
    return mayHave.apply(this, id) || calls++ % 7 === 0;
  });
  const onNoRoom = vi.fn();
  const ids = new GivenIds('items', COUNT, onNoRoom, 1000);
  onTestFinished(() => (vi.unstubAllEnvs(), errs.mockRestore(), ids.close()));
  const all = Array.from({ length: COUNT }, (_, n) => `id ${n}`);
  const scanned = [...all.slice(0, COUNT / 2), ...all.toReversed(), ...all];
  const given: unknown[] = [];
  for (let at = 0; at < scanned.length; at += 100) {
    const reply = Buffer.concat(scanned.slice(at, at + 100).map((_id) => BSON.serialize({ _id })));
    const { input, starts } = await ids.admit(documentsOfSequence(reply));
    given.push(...starts.map((start) => idOf(input, start)));
  }
  expect(given.length).toBeLessThan(COUNT);
  for await (const owed of ids.owed()) given.push(...valuesOf(owed));
  expect([given.sort(), onNoRoom.mock.calls.length > 0]).toEqual([all.sort(), lacksRoom]);
});

it('takes few of a million ids in a row for known ones', () => {
  const filter = new IdFilter(1_000_000);
  const id = new DataView(new ArrayBuffer(13));
  let mistaken = 0;
  for (let n = 0; n < 1_000_000; n++) {
    id.setInt32(9, n);
    if (filter.mayHave(id, 0, 13, true)) mistaken++;
  }
  expect(mistaken).toBeLessThan(500);
});
