import { readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import type { RecordBatch } from '../../../src/batch/record-batch.js';
import { RowCollector } from '../../../src/batch/row-collector.js';
import { Schema } from '../../../src/schema/schema.js';
import { t } from '../../../src/schema/t.js';
import { Log } from '../../../src/support/logger.js';
import { openStorage } from '../../../src/targets/files/storage/index.js';
import type { FileAddress } from '../../../src/targets/lake/data-file.js';
import { DataFileWriter } from '../../../src/targets/lake/data-writer.js';
import { digestIds } from '../../../src/targets/lake/index/digests.js';
import { INDEX_FOLDER } from '../../../src/targets/files/storage/storage.js';
import { IdIndex, sidecarOf, type RowsByFile } from '../../../src/targets/lake/index/id-index.js';
import { readDataFile } from '../../../src/targets/lake/read-file.js';
import { tempFolder } from '../../support/temp-folder.js';

const schemaOf = (id: { nullable(): unknown }): Schema =>
  new Schema([
    { name: '_id', type: id.nullable() as never },
    { name: 'part', type: t.string().nullable() },
  ]);
const TEXT = schemaOf(t.string());
const NUMBER = schemaOf(t.integer());
const range = (length: number, first = 0): number[] => Array.from({ length }, (_, i) => first + i);
const plain = (rows: RowsByFile): Record<string, number[]> =>
  Object.fromEntries([...rows].map(([path, set]) => [path, [...set]]));

function batchOf(schema: Schema, ids: readonly unknown[], partOf = (_: number): string => 'p'): RecordBatch {
  const rows = new RowCollector(schema, 'test');
  ids.forEach((_id, i) => rows.add({ _id, part: partOf(i) }));
  return rows.flush();
}

async function table(schema: Schema, partitionColumns: string[] = []) {
  const folder = await tempFolder();
  const storage = openStorage(folder, undefined);
  await storage.prepare();
  const index = new IdIndex(storage);
  const write = (batches: RecordBatch[], fileRows?: number): Promise<FileAddress[]> =>
    new DataFileWriter(
      storage,
      { schema, partitionColumns },
      { log: new Log(() => {}), fileRows, observe: index.observer(schema) },
    ).write(
      (async function* () {
        yield* batches;
      })(),
    );
  return { folder, storage, index, write };
}

describe('the index of ids', () => {
  it('keeps the digests that stored sidecars hold, and tells similar ids apart', () => {
    expect([...digestIds(batchOf(TEXT, ['650000000000000000000001']))]).toEqual([
      4194536369, 2903524082, 3935512834, 0,
    ]);
    const ids = [null, '', '\0', '\0\0', '\0\0\0\0', '\0\0\0\0\0', 'a', '\0a', 'a\0', ...range(20_000).map(String)];
    const entries = digestIds(batchOf(TEXT, ids));
    // Each word alone has a collision in one of twenty such sets.
    for (const word of [0, 1, 2])
      expect(new Set(ids.map((_, i) => entries[4 * i + word])).size).toBeGreaterThan(ids.length - 2);
  });

  it.each([
    ['text', t.string(), (n: number) => `é${n}`],
    ['long', t.long(), (n: number) => BigInt(n) << 32n],
    ['struct', t.struct({ a: t.integer().nullable(), b: t.string().nullable() }), (n: number) => ({ a: n, b: null })],
  ])('finds %s ids, also after its sidecars are lost', async (_, type, idOf) => {
    const schema = schemaOf(type);
    const { folder, storage, index, write } = await table(schema);
    const files = await write([batchOf(schema, range(700).map(idOf)), batchOf(schema, [idOf(900), null])], 700);
    const find = async (by: IdIndex) =>
      plain(await by.find(schema, [batchOf(schema, [null, ...[699, 3, 800, 3, 900].map(idOf)])], files));
    const expected = { [files[0].path]: [3, 699], [files[1].path]: [0, 1] };
    expect(await find(index)).toEqual(expected);
    await rm(join(folder, INDEX_FOLDER), { recursive: true });
    expect(await find(new IdIndex(storage, true))).toEqual(expected);
    await expect(readdir(join(folder, INDEX_FOLDER))).rejects.toThrow('ENOENT');
    expect(await find(new IdIndex(storage))).toEqual(expected);
    expect(await readdir(join(folder, INDEX_FOLDER))).toHaveLength(2);
  });

  it('rebuilds a sidecar that is damaged anywhere, cut short or of another file', async () => {
    const { folder, storage, write } = await table(NUMBER);
    const ids = batchOf(NUMBER, range(12_000));
    const [file, other] = await write([ids, batchOf(NUMBER, range(12_000, 50_000))], 12_000);
    const path = join(folder, sidecarOf(file.path));
    const whole = await readFile(path);
    const flipped = [0, 5, 15, 16, 21, 2000, 30_000, 200_000].map((at) => whole.map((b, i) => (i === at ? ~b : b)));
    const cut = [0, 10, 150_000].map((length) => whole.subarray(0, length));
    for (const bytes of [...flipped, ...cut, await readFile(join(folder, sidecarOf(other.path)))]) {
      await writeFile(path, bytes);
      expect((await new IdIndex(storage).find(NUMBER, [ids], [file])).get(file.path)?.size).toBe(12_000);
      expect((await readFile(path)).equals(bytes)).toBe(false);
    }
  });

  it('keeps the last row of a repeated id, whatever its partition', async () => {
    const { storage, index, write } = await table(NUMBER, ['part']);
    const earlier = await write([batchOf(NUMBER, [1, 7, 8, 9])]);
    const added = await write([batchOf(NUMBER, [1, 2, 1, 2, 3, 3, 2], (i) => 'abbaaab'[i])]);
    const deletes = batchOf(NUMBER, [3, 8]);
    const { rows, repeats } = await index.superseded(NUMBER, { added, deletes }, earlier);
    const live: string[] = [];
    for (const file of [...earlier, ...added]) {
      const keep = (row: number): boolean => !rows.get(file.path)?.has(row);
      for await (const { batch } of readDataFile(storage, file, { schema: NUMBER, keep }))
        for (const row of batch.toRows()) live.push(Object.values(row as object).join(''));
    }
    expect([repeats, live.sort()]).toEqual([4, ['1b', '2b', '3a', '7p', '9p']]);
  });

  it('passes over a file only if its ids lie apart from those of a write', async () => {
    const { folder, index, write } = await table(NUMBER);
    const files = await write(
      [
        [-9, -5],
        [-4, 3],
        [7, 9],
        [null, 20],
      ].map((ids) => batchOf(NUMBER, ids)),
      2,
    );
    const replacedBy = async (ids: unknown[]) => {
      const added = await write([batchOf(NUMBER, ids)]);
      const rows = plain((await index.superseded(NUMBER, { added }, files)).rows);
      return files.map(({ path }) => rows[path]?.join() ?? '');
    };
    expect(await replacedBy([3, 7])).toEqual(['', '1', '0', '']);
    expect(await replacedBy([-5, null])).toEqual(['1', '', '', '0']);
    // Too large to be held in memory, so a lookup would rebuild its sidecar.
    const [large] = await write([batchOf(NUMBER, range(10_000, 100))]);
    await rm(join(folder, sidecarOf(large.path)));
    await index.superseded(NUMBER, { added: await write([batchOf(NUMBER, [10_100])]) }, [large]);
    await expect(readFile(join(folder, sidecarOf(large.path)))).rejects.toThrow('ENOENT');
  });

  it('joins a large write in slices, and reads little of a large file for a few ids', async () => {
    const { storage, index, write } = await table(NUMBER);
    const earlier = await write([batchOf(NUMBER, range(1000, -500))]);
    const added = await write([batchOf(NUMBER, range(530_000)), batchOf(NUMBER, range(100, 529_950))], 530_000);
    const { rows } = await index.superseded(NUMBER, { added, deletes: batchOf(NUMBER, [-500, -499]) }, earlier);
    expect(plain(rows)).toEqual({
      [earlier[0].path]: [0, 1, ...range(500, 500)],
      [added[0].path]: range(50, 529_950),
    });

    let bytes = 0;
    const read = storage.read.bind(storage);
    storage.read = (name, part) => ((bytes += part!.length), read(name, part));
    const found = await new IdIndex(storage).find(NUMBER, [batchOf(NUMBER, [5, 400_000, -1])], added);
    expect(plain(found)).toEqual({ [added[0].path]: [5, 400_000] });
    expect(bytes).toBeLessThan(600_000);
  });
});
