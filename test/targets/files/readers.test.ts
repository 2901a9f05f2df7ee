import { dirname, join } from 'node:path';
import { DataFrame, DBReader, FileDFWriter, t, type Schema } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { mirrored } from '../../changes/mirror.js';
import { snippetsOf } from '../../package/manual.js';
import { hasPip, runPython } from '../../support/pyarrow.js';
import { withItems } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';

const int = t.integer();

describe.skipIf(!hasPip)("the manual's readers", () => {
  const snippet = (kind: string, word: string) =>
    snippetsOf(kind, ({ page, text }) => page === 'docs/reading-files.md' && text.includes(word))[0].text;

  it.each([[[]], [['p']]])('show the columns of a later file, partitioned by %j', async (partitionBy) => {
    const path = join(await tempFolder(), 'lake', 'orders');
    const writer = new FileDFWriter({ path, format: 'parquet', partitionBy });
    const nested = (inner: Schema<any>) => ({ p: t.string(), s: inner, l: t.array(inner), m: t.map(inner) });
    const rowOf = (p: string, s: object) => ({ p, s, l: [s], m: { k: s } });
    const later = { ...rowOf('y', { a: 1, b: 2 }), n: 3 };
    await writer.run(DataFrame.from<any>([rowOf('x', { a: 1 })], t.struct(nested(t.struct({ a: int })))));
    await writer.run(DataFrame.from<any>([later], t.struct({ ...nested(t.struct({ a: int, b: int })), n: int })));
    const program = `
import duckdb, json, os, sys
os.chdir(sys.argv[1])
exec(sys.argv[2])
tables = [table, duckdb.sql(sys.argv[3]).fetch_arrow_table()]
print(json.dumps([each.sort_by("p").to_pylist(maps_as_pydicts="strict") for each in tables]))`;
    const rows = [{ ...rowOf('x', { a: 1, b: null }), n: null }, later];
    const lines = [snippet('python', 'pyarrow'), snippet('sql', 'read_parquet')];
    expect(await runPython('-c', program, dirname(dirname(path)), ...lines)).toEqual([rows, rows]);
  });
});

describe.each(['parquet', 'arrow', 'jsonl'] as const)('names that differ only in letter case, in %s', (format) => {
  const pair = { userId: 1, userID: 2 };
  const clashesIn = (warnings: string[]) => warnings.filter((warning) => warning.includes('letter case'));

  it('are named once, at any depth', async () => {
    const { reader, warnings } = await withItems([{ ...pair, list: [pair], map: pair }]);
    const both = { userId: int, userID: int };
    const frame = await reader({ ...both, list: t.array(t.struct(both)), map: t.map(int) }).run();
    const writer = new FileDFWriter({ path: await tempFolder(), format });
    await writer.run(frame);
    await writer.run(frame);
    expect(clashesIn(warnings)).toEqual([
      expect.stringContaining('case: "userId" and "userID"; "list[].userId" and "list[].userID". '),
    ]);
  });

  it('leave _id its name', async () => {
    const { reader, warnings } = await withItems([{ _id: 1, _ID: 2 }]);
    await new FileDFWriter({ path: await tempFolder(), format }).run(await reader({ _id: int, _ID: int }).run());
    expect(clashesIn(warnings)).toEqual([expect.stringContaining('but not "_id"')]);
  });

  it('are found in earlier files', async () => {
    const { reader, warnings } = await withItems([{ ...pair, s: pair }]);
    const writer = new FileDFWriter({ path: await tempFolder(), format });
    for (const name of ['userId', 'userID'])
      await writer.run(await reader({ [name]: int, s: t.struct({ [name]: int }) }).run());
    expect(clashesIn(warnings)).toEqual([
      expect.stringMatching(/"userID" and "userId" of part-.*; "s.userID" and "s.userId" of part-/),
    ]);
  });
});

it.skipIf(!hasPip)('gives DuckDB both fields once a pipeline has renamed one, under changes too', async () => {
  const { mongo, items, strategy, warnings } = await mirrored();
  await items.insertOne({ _id: 1, userId: 1, userID: 2 } as any);
  const reader = new DBReader({
    connection: mongo,
    source: 'items',
    hwm: { name: 'renamed' },
    pipeline: [{ $set: { userID_2: '$userID' } }, { $unset: 'userID' }],
    dfSchema: t.struct({ _id: int, userId: int, userID_2: int }),
  });
  const writer = new FileDFWriter({ path: await tempFolder(), format: 'parquet' });
  const [{ files }] = await strategy.run(async () => writer.run(await reader.run()));
  const program = `import duckdb, json, sys; print(json.dumps(duckdb.read_parquet(sys.argv[1]).select("userId, userID_2").fetchall()))`;
  expect([await runPython('-c', program, files[0]), warnings]).toEqual([[[1, 2]], []]);
});

it('offers a folder of changes no step that it refuses', async () => {
  const dfSchema = t.struct({ _id: int, n: int, N: int.optional(), p: int.optional() });
  const { items, reader, strategy, warnings } = await mirrored({}, { dfSchema });
  await items.insertOne({ _id: 1, n: 1 });
  const path = await tempFolder();
  const earlier = DataFrame.from([{ n: 'a', P: 1, q: 1 }], t.struct({ n: t.string(), P: int, q: int }));
  await new FileDFWriter({ path, format: 'parquet', partitionBy: ['q'] }).run(earlier);
  await strategy.run(async () => new FileDFWriter({ path, format: 'parquet' }).run(await reader.run()));
  const said = warnings.join('\n');
  expect(said).toMatch(/letter case[^]*partitionBy differs[^]*types differ[^]*letter case/);
  expect(said).not.toMatch(/overwrite|repair|Keep the earlier partitionBy/);
});
