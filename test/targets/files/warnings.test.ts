import { readdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Decimal128, UUID } from 'mongodb';
import { DataFrame, FileDFWriter, parseSchema, t, type DataType } from 'tidemark';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { EveryType, everyTypeRows } from '../../support/every-type.js';
import { hasPip, readWithPyarrow } from '../../support/pyarrow.js';
import { withItems } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';

type Format = FileDFWriter['format'];

const frameOf = (type: DataType, ...values: unknown[]): DataFrame<any> =>
  DataFrame.from<any>(
    values.map((a) => ({ a })),
    t.struct({ a: type }),
  );

/** A folder, and a write to it that gives what the default logger was told. */
async function folder(format: Format) {
  const path = await tempFolder();
  const stderr = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  const consoleWarn = vi.spyOn(console, 'warn').mockReturnValue();
  onTestFinished(() => void vi.restoreAllMocks());
  const writer = (more = {}) => new FileDFWriter({ path, format, ...more });
  const write = async (frame: DataFrame<any>, through = writer()) => {
    vi.clearAllMocks();
    await through.run(frame);
    return [...stderr.mock.calls, ...consoleWarn.mock.calls].map(([text]) => String(text)).join('');
  };
  return { path, writer, write };
}

describe.each<Format>(['parquet', 'arrow', 'jsonl'])('a type that changes in %s', (format) => {
  it('is named once by a writer, and again by the next while an old file differs', async () => {
    const { write, writer, path } = await folder(format);
    expect(await write(frameOf(t.integer(), 9))).toBe('');
    const [first] = await readdir(path);
    const second = writer();
    const warning = `"a" is double now and integer in ${first}`;
    expect(await write(frameOf(t.double()), second)).not.toContain('types differ');
    expect(await write(frameOf(t.double(), 9.49), second)).toContain(warning);
    for (let run = 0; run < 10; run++)
      expect(await write(frameOf(t.double(), 9), second)).not.toContain('types differ');
    expect(await write(frameOf(t.double(), 9.49))).toContain(warning);
    expect(await write(frameOf(t.string(), 'x'), second)).toMatch(/string now and integer.*string now and double/);
  });

  it('is found inside arrays, maps and structs', async () => {
    const { write } = await folder(format);
    const nested = (type: DataType<any, false>, b: unknown) =>
      frameOf(t.array(t.struct({ m: t.map(type) })), [{ m: { b } }]);
    await write(nested(t.long(), 1n));
    expect(await write(nested(t.string(), '1'))).toContain('"a[].m[]" is string now and long in');
  });

  it('is not seen in the same types, in a new column, or in files that cannot be read', async () => {
    const { write, path } = await folder(format);
    await write(DataFrame.from(everyTypeRows, EveryType));
    for (const [name, text] of Object.entries({ empty: '', text: 'no rows\nat all\n', cut: 'PAR1\x02\0\0\0PAR1' }))
      await writeFile(join(path, `${name}.${format}`), text);
    expect(await write(DataFrame.from(everyTypeRows, EveryType))).not.toContain('types differ');
    expect(await write(frameOf(t.integer(), 1))).not.toContain('types differ');
  });

  it('is no matter to an overwrite, and is found in partitions', async () => {
    const { write, writer } = await folder(format);
    const parted = (type: DataType, a: unknown) =>
      DataFrame.from<any>([{ a, p: 1 }], t.struct({ a: type, p: t.integer() }));
    await write(parted(t.integer(), 9), writer({ partitionBy: ['p'] }));
    expect(await write(parted(t.double(), 9), writer({ partitionBy: ['p'] }))).toContain(
      'double now and integer in p=1/',
    );
    expect(await write(parted(t.string(), ''), writer({ partitionBy: ['p'], ifExists: 'overwrite' }))).toBe('');
  });
});

describe('a decimal without a precision', () => {
  const decimals = (texts: string[]) => texts.map((text) => Decimal128.fromString(text));

  it.each([
    [['9.49', '-12.50', '100'], 18, 2],
    [['1.50', '2.00', '0.001'], 18, 3],
    [['1', '1E+20', '0.5'], 38, 1],
    [['1E+35', '1.500', '1.250', '0E-100'], 38, 2],
  ])('%j is given a type that fits', async (texts, precision, scale) => {
    const { write, writer } = await folder('parquet');
    const [frame, own] = [frameOf(t.decimal(), ...decimals(texts)), writer()];
    expect(await write(frame, own)).toContain(`declare "a" as t.decimal(${precision}, ${scale})`);
    expect(await write(frame, own)).not.toContain('sum()');
    expect(await frame.cast({ a: t.decimal(precision, scale) }).count()).toBe(texts.length);
  });

  it.each([
    [['1', 'NaN'], 'it has NaN or an infinity'],
    [['1', '-Infinity'], 'it has NaN or an infinity'],
    [['1E+30', '1E-10'], 'its values need 41 digits'],
  ])('%j fits none', async (texts, reason) => {
    const { write } = await folder('arrow');
    expect(await write(frameOf(t.decimal(), ...decimals(texts)))).toContain(
      `no t.decimal(p, s) fits "a", since ${reason}`,
    );
  });

  it('waits for a value, looks inside, and is no matter in JSON Lines', async () => {
    const { write, writer } = await folder('parquet');
    const type = t.array(t.struct({ m: t.map(t.decimal().nullable()) }).nullable()).nullable();
    const [own, rows] = [writer(), [null, [null, { m: { x: null, y: decimals(['1.125'])[0] } }]]];
    expect(await write(frameOf(type, null, [null]), own)).toBe('');
    expect(await write(frameOf(type, ...rows), own)).toContain('declare "a[].m[]" as t.decimal(18, 3)');
    expect(await write(frameOf(type, ...rows), writer({ format: 'jsonl' }))).not.toContain('sum()');
  });
});

describe('what other tools refuse', () => {
  it("is a UUID, of which the source's logger is told once, and which can be had as text", async () => {
    const text = '3b241101-e2bb-4255-8caf-4136c566a962';
    const { reader, warnings } = await withItems([{ a: new UUID(text), b: [new UUID(text)] }]);
    const writer = new FileDFWriter({ path: await tempFolder(), format: 'parquet' });
    const frame = await reader({ a: t.uuid(), b: t.array(t.uuid()) }).run();
    await writer.run(frame);
    await writer.run(frame);
    expect(warnings.filter((warning) => warning.includes('Spark'))).toEqual([
      expect.stringMatching(/"a", "b\[\]".*t\.uuidText\(\)/),
    ]);
    const fields = { a: t.uuidText(), b: t.array(t.uuidText()) };
    const own = t.struct(fields);
    const schemas = [
      own,
      parseSchema('a UUIDTEXT, b ARRAY<UUIDTEXT>'),
      parseSchema(own.toJSON()),
      parseSchema(own.toDDL()),
    ];
    const frames = await Promise.all(schemas.map((dfSchema) => reader({}, { dfSchema }).run()));
    for (const each of [...frames, frame.cast(fields)]) expect(await each.toArray()).toEqual([{ a: text, b: [text] }]);
    expect(parseSchema(own.toJSON()).toTypeScript()).toContain('a: t.uuidText(),');
    expect(await frame.select('a').cast({ a: t.string() }).toArray()).toEqual([
      { a: new UUID(text).toString('base64') },
    ]);
  });

  function nested(kinds: string, times: number): DataFrame<any> {
    let [type, value]: [DataType<any, false>, unknown] = [t.integer(), 1];
    for (const kind of kinds.repeat(times)) {
      type = kind === 's' ? t.struct({ a: type }) : kind === 'a' ? t.array(type) : t.map(type);
      value = kind === 'a' ? [value] : { a: value };
    }
    return frameOf(type, value);
  }

  it.each<[Format, string, number]>([
    ['parquet', 'sa', 32],
    ['parquet', 's', 98],
    ['parquet', 'm', 49],
    ['arrow', 'a', 63],
    ['arrow', 'm', 31],
  ])('is %s with "%s" nested more than %i times', async (format, kinds, most) => {
    const { write, path } = await folder(format);
    expect(await write(nested(kinds, most))).toBe('');
    await rm(path, { recursive: true });
    expect(await write(nested(kinds, most + 1))).toMatch(/pyarrow refuses .*"a".*t\.any\(\)/);
  });

  it.skipIf(!hasPip)('is no longer too deep as t.any()', async () => {
    const { write, path } = await folder('arrow');
    const only = async () => [join(path, (await readdir(path))[0])];
    await write(nested('a', 64));
    await expect(readWithPyarrow(await only())).rejects.toThrow('recursion depth');
    await rm(path, { recursive: true });
    expect(await write(nested('a', 64).cast({ a: t.any() }))).toBe('');
    expect(await readWithPyarrow(await only())).toEqual([[{ a: `${'['.repeat(64)}1${']'.repeat(64)}` }]]);
  });
});

describe('a partitionBy that changes', () => {
  const by = (...names: string[]) => ({ partitionBy: names.map((name) => ({ name, field: 'a' })) });

  it.each([
    [by(), by('x'), true],
    [by('x'), by(), true],
    [by('x', 'y'), by('y', 'x'), true],
    [by('x', 'y'), by('x', 'y'), false],
    [by('x'), { ...by('y'), ifExists: 'overwrite' }, false],
  ])('from %j to %j is warned of: %s', async (earlier, now, warns) => {
    const { write, writer } = await folder('jsonl');
    await write(frameOf(t.string(), 'a=/b'), writer(earlier));
    expect((await write(frameOf(t.string(), 'c'), writer(now))).includes('partitionBy differs')).toBe(warns);
  });
});
