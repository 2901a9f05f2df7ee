import { mkdir, readdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import {
  DataFrame,
  DBReader,
  FileDFWriter,
  IncrementalBatchStrategy,
  IncrementalStrategy,
  MemoryHWMStore,
  MongoDB,
  SnapshotBatchStrategy,
  t,
} from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { scopes } from '../../../src/block/scope.js';
import { PartitionScope } from '../../../src/bullmq/partition-scope.js';
import { targetOf } from '../../../src/targets/target.js';
import { range, withItems } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';
import { filesIn, idsIn } from './folders.js';

const Item = t.struct({ _id: t.integer(), key: t.integer() });
const itemsOf = (ids: number[]) => ids.map((_id) => ({ _id, key: _id % 2 }));
const own = (...ids: number[]) => DataFrame.from(itemsOf(ids), Item);
const fail = () => Promise.reject(new Error('mine'));

async function job(ids: number[] = range(4)) {
  const { uri, items, db } = await withItems(itemsOf(ids));
  const warnings: string[] = [];
  const logger = { warn: (message: string) => void warnings.push(message) };
  const connection = new MongoDB({ uri, database: db.databaseName, logger });
  onTestFinished(() => connection.close());
  const [path, store] = [await tempFolder(), new MemoryHWMStore()];
  const reader = (settings: object = {}) => new DBReader({ connection, source: 'items', dfSchema: Item, ...settings });
  const writer = (ifExists?: any, partitionBy?: string[]) =>
    new FileDFWriter({ path, format: 'jsonl', ifExists, partitionBy });
  const marked = reader({ hwm: { name: 'a', expression: '_id' } });
  const copy = async (ifExists?: string, from = marked) => writer(ifExists).run(await from.run());
  const plant = async (name: string, text: string = '') => {
    await mkdir(dirname(join(path, name)), { recursive: true });
    await writeFile(join(path, name), text);
  };
  const incremental = new IncrementalStrategy({ store });
  return { items, path, store, warnings, reader, writer, copy, plant, incremental };
}

describe('ifExists in a folder', () => {
  it('error and ignore write only where there are no rows', async () => {
    const { path, writer, plant } = await job();
    await plant('README.md');
    await writer('error', ['key']).run(own(1));
    await expect(writer('error').run(own(2))).rejects.toThrow('has files already, and ifExists is "error"');
    await expect(targetOf(writer('error'))!.check(Item)).rejects.toThrow('has files already');
    expect(await writer('ignore').run(own(3))).toEqual({ rows: 0, files: [] });
    expect(await idsIn(path)).toEqual([1]);
  });

  it.each(['error', 'ignore'])('%s does not count the files of a failed run', async (ifExists) => {
    const { path, copy, incremental } = await job();
    await expect(incremental.run(() => copy(ifExists).then(fail))).rejects.toThrow('mine');
    await incremental.run(() => copy(ifExists));
    expect(await idsIn(path)).toEqual(range(4));
  });

  it('overwrite removes our files and no others', async () => {
    const { path, writer, plant, copy, reader, warnings } = await job();
    const run = '0123456789abcdef01234567';
    await writer('append', ['key']).run(own(8, 9));
    for (const released of [`part-${run}-0.jsonl`, `part-${run}-0-3-0.jsonl`]) await plant(released, '{"_id": 7}');
    const others = [
      'README.md',
      '_SUCCESS',
      `archive/part-${run}-0.jsonl`,
      'key=0/part-00000.jsonl',
      `part-${run}-0.arrow`,
    ];
    for (const name of others) await plant(name);
    const { files } = await copy('overwrite', reader());
    expect((await filesIn(path)).map((name) => join(path, name))).toEqual(
      [...others.map((name) => join(path, name)), ...files].sort(),
    );
    expect(await readdir(path)).not.toContain('key=1');
    expect(warnings).toEqual([
      expect.stringContaining('an overwrite removes only the jsonl files that tidemark wrote'),
    ]);
  });

  it('overwrite keeps the old files if the write fails or the source is missing', async () => {
    const { path, writer, copy, reader } = await job();
    await writer().run(own(9));
    await expect(writer('overwrite').run(DataFrame.from([{ _id: 'x' } as any], Item))).rejects.toThrow('_id');
    const misspelt = reader({ source: 'itmes' });
    await expect(copy('overwrite', misspelt)).rejects.toThrow('the source does not exist');
    const { provenance } = await misspelt.run();
    await expect(targetOf(writer('overwrite'))!.check(Item, provenance)).rejects.toThrow('the source does not exist');
    expect(await idsIn(path)).toEqual([9]);
    await copy('overwrite', reader({ where: { key: 5 } }));
    expect(await readdir(path)).toEqual([]);
  });

  it('overwrite keeps the old files until the mark is saved, and warns of a window', async () => {
    const { path, writer, copy, incremental, warnings } = await job();
    await writer().run(own(9));
    await expect(incremental.run(() => copy('overwrite').then(fail))).rejects.toThrow('mine');
    expect(await idsIn(path)).toContain(9);
    await incremental.run(() => copy('overwrite'));
    expect([await idsIn(path), (await readdir(path)).length]).toEqual([range(4), 1]);
    expect(warnings).toContainEqual(expect.stringContaining('holds one window'));
  });

  it('overwrite acts at once on a frame whose block has ended', async () => {
    const { path, writer, reader, incremental } = await job();
    const frame = await incremental.run(async () => {
      const made = await reader({ hwm: { name: 'a', expression: '_id' } }).run();
      await writer().run(made);
      return made;
    });
    await writer('overwrite').run(frame);
    expect(await idsIn(path)).toEqual(range(4));
  });

  it('is refused for changes, as is partitionBy', async () => {
    const { writer } = await job();
    await expect(targetOf(writer('overwrite'))!.check(Item, undefined, true)).rejects.toThrow('Use "append"');
    await expect(targetOf(writer('append', ['key']))!.check(Item, undefined, true)).rejects.toThrow('partitionBy');
  });
});

describe("a worker's partition", () => {
  const run: any = { runId: 'a'.repeat(24), part: 'b'.repeat(24) };
  const attempt = <Result>(index: number, work: () => Promise<Result>) =>
    scopes.run(new PartitionScope(run, index), work);

  it('only appends', async () => {
    const { writer } = await job();
    await expect(attempt(0, () => writer('overwrite').run(own(1)))).rejects.toThrow('a handler sees one partition');
  });

  it('replaces all files of its earlier attempt, and takes no other partition for an earlier run', async () => {
    const { path, writer, reader, warnings } = await job([4]);
    await attempt(1, () => writer('append', ['key']).run(own(0, 1)));
    await attempt(10, async () => writer('append', ['key']).run(await reader().run()));
    await attempt(1, () => writer('append', ['key']).run(own(0, 2)));
    expect([await idsIn(path), warnings]).toEqual([[0, 2, 4], []]);
  });
});

describe('rows that come twice', () => {
  const warning = expect.stringMatching(/there twice.*ifExists "overwrite"/);

  it('are warned of in a second snapshot, but not for rows of your own', async () => {
    const { writer, copy, reader, warnings } = await job();
    await copy('append', reader());
    await writer().run(own(9));
    expect(warnings).toEqual([]);
    await copy('append', reader());
    expect(warnings).toEqual([warning]);
  });

  it.each(['whole', 'in steps'])('are warned of after a reset, and not before, when read %s', async (way) => {
    const { items, store, copy, incremental, warnings } = await job();
    const strategy = way === 'whole' ? incremental : new IncrementalBatchStrategy({ store, step: 2 });
    await expect(strategy.run(() => copy().then(fail))).rejects.toThrow('mine');
    await strategy.run(() => copy());
    await items.insertMany(itemsOf([10, 11, 40]));
    await strategy.run(() => copy());
    expect(warnings).toEqual([]);
    await store.reset('a');
    await strategy.run(() => copy());
    expect(warnings).toEqual([warning]);
  });

  it('are warned of in the second run of a snapshot in steps', async () => {
    const { copy, warnings } = await job([0, 1, 2, 10, 11, 40]);
    await new SnapshotBatchStrategy({ step: 2 }).run(() => copy());
    expect(warnings).toEqual([]);
    await new SnapshotBatchStrategy({ step: 2 }).run(() => copy());
    expect(warnings).toEqual([warning]);
  });
});
