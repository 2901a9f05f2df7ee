import { readdir } from 'node:fs/promises';
import { basename } from 'node:path';
import { FileDFWriter, FileHWMStore, IncrementalStrategy, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { valued } from '../../support/jobs.js';
import { range, withItems } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';

describe.each([[[]], [[{ name: 'id', field: '_id' }]]])('a run with partitionBy %j', (partitionBy) => {
  async function job() {
    const database = await withItems(valued(...range(3)));
    const path = await tempFolder();
    const strategy = new IncrementalStrategy({ store: new FileHWMStore({ path: await tempFolder() }) });
    const reader = database.reader({ _id: t.integer() }, { hwm: { name: 'a', expression: '_id' } });
    const writer = new FileDFWriter({ path, format: 'jsonl', partitionBy });
    const write = async () => writer.run(await reader.run());
    const found = async () =>
      (await readdir(path, { recursive: true })).filter((name) => name.includes('.')).map((name) => basename(name));
    return { ...database, strategy, reader, writer, write, found };
  }

  it.each(['ends', 'fails'])('leaves no file that it made after another swept it, if its block %s', async (end) => {
    const { strategy, write, found } = await job();
    let kept: readonly string[] = [];
    const swept = strategy.run(async () => {
      await write();
      kept = (await strategy.run(write)).files;
      await write();
      if (end === 'fails') throw new Error('mine');
    });
    await expect(swept).rejects.toThrow("has removed this run's files");
    expect(kept).not.toEqual([]);
    expect(await found()).toEqual(kept.map((file) => basename(file)));
  });

  it('keeps the files of a frame that is written after its mark was saved', async () => {
    const { items, strategy, reader, writer, write, found } = await job();
    const frame = await strategy.run(async () => {
      const read = await reader.run();
      await read.toArray();
      return read;
    });
    const late = await writer.run(frame);
    await items.insertOne({ _id: 3 });
    const next = await strategy.run(write);
    expect([late.rows, next.rows]).toEqual([3, 1]);
    expect((await found()).sort()).toEqual([...late.files, ...next.files].map((file) => basename(file)).sort());
  });
});
