import * as arrow from 'apache-arrow';
import {
  BSON,
  BSONRegExp,
  BSONSymbol,
  Code,
  Decimal128,
  Double,
  Long,
  MinKey,
  ObjectId,
  Timestamp,
  UUID,
} from 'mongodb';
import { DataFrame, SchemaMismatchError, t } from 'tidemark';
import { fromArrow, toArrow, toArrowTable } from 'tidemark/arrow';
import { describe, expect, it } from 'vitest';
import { EveryType, everyTypeRows } from '../support/every-type.js';

describe('tidemark/arrow', () => {
  it("gives a batch on the columns' own buffers", async () => {
    for await (const batch of DataFrame.from(everyTypeRows, EveryType)) {
      const converted = toArrow(batch);
      for (const name of ['id', 'yes', 'small', 'long', 'double', 'at', 'day', 'uuid'] as const) {
        expect(converted.getChild(name)!.data[0].values.buffer).toBe(batch.column(name).values.buffer);
      }
      expect(converted.getChild('text')!.toJSON()).toEqual(['é😀\n', null]);
    }
  });

  it('brings every type back through a table and its bytes, also from a slice', async () => {
    const table = await toArrowTable(DataFrame.from(everyTypeRows, EveryType));
    expect(table).toBeInstanceOf(arrow.Table);
    expect(await fromArrow(arrow.tableFromIPC(arrow.tableToIPC(table))).toArray()).toEqual(everyTypeRows);
    expect(await fromArrow(table.slice(1)).toArray()).toEqual(everyTypeRows.slice(1));
    expect((await toArrowTable(DataFrame.from([], EveryType))).numCols).toBe(EveryType.fields.length);
  });

  it.each(
    [
      { $date: 'x' },
      { $date: '2024-01-01T00:00:00Z' },
      { $oid: '650000000000000000000001' },
      { a: 1, $numberLong: '5' },
      { $numberInt: 'x', $undefined: true },
      { $regex: 'a', $ne: 'b' },
      { $id: 1, $ref: 'a.b' },
      { $code: 'f', $scope: {} },
      ['$oid', { in: { $date: new Date(5) } }, '{"$oid": "\\', {}, []],
      new Code('f', { $oid: 'x' }),
      new Map([
        ['10', 1],
        ['2', 2],
        ['__proto__', 3],
        ['_bsontype', 4],
      ]),
      [new Double(5), -0, 1e300, NaN, 2 ** 31 - 1, Long.MAX_VALUE, new Decimal128('5.00'), new Date(-1), null, true],
      [
        new ObjectId(),
        new UUID(),
        new BSONRegExp('a', 'i'),
        new BSONSymbol('a'),
        new MinKey(),
        new Timestamp({ t: 1, i: 2 }),
      ],
    ].map((value) => [value]),
  )('brings %o back as it was in a t.any() field', async (value) => {
    const schema = t.struct({ value: t.any() });
    const table = await toArrowTable(DataFrame.from([{ value }], schema));
    const back = fromArrow(arrow.tableFromIPC(arrow.tableToIPC(table)));
    expect((await toArrowTable(back)).get(0)!.value).toBe(table.get(0)!.value);
    if (!(value instanceof Map)) expect(BSON.serialize((await back.toArray())[0])).toEqual(BSON.serialize({ value }));
  });

  it('gives other tools plain names, and names the field whose text spells no value', async () => {
    const table = await toArrowTable(DataFrame.from([{ v: { $date: 'x' } }], t.struct({ v: t.any() })));
    expect(JSON.parse(table.get(0)!.v)).toEqual({ $date: 'x' });
    for (const text of ['{"$date": "x"}', '{"a": ']) {
      const [{ data }] = new arrow.Table({ v: arrow.vectorFromArray([text], new arrow.Utf8()) }).batches;
      const edited = new arrow.Table(table.schema, new arrow.RecordBatch(table.schema, data));
      await expect(fromArrow(edited).toArray()).rejects.toMatchObject({
        code: 'CONFIG',
        message: expect.stringMatching(/the field "v" has .* not valid Extended JSON/),
      });
    }
  });

  it("takes other tools' types without loss, or refuses them", async () => {
    const micros = (value: bigint) =>
      arrow.makeVector(
        arrow.makeData({ type: new arrow.TimestampMicrosecond(), length: 1, data: BigInt64Array.of(value) }),
      );
    const table = new arrow.Table({
      coded: arrow.vectorFromArray(['a']),
      huge: arrow.makeVector(BigUint64Array.of(2n ** 64n - 1n)),
      at: micros(5000n),
    });
    expect(await fromArrow(table).toArray()).toEqual([
      { coded: 'a', huge: Decimal128.fromString('18446744073709551615'), at: new Date(5) },
    ]);
    await expect(fromArrow(new arrow.Table({ at: micros(5001n) })).toArray()).rejects.toThrow(SchemaMismatchError);
    expect(() => fromArrow(new arrow.Table({ time: arrow.vectorFromArray([1], new arrow.TimeSecond()) }))).toThrow(
      '"time" has the type',
    );
    expect(() => toArrow(DataFrame.from([], t.struct({})) as never)).toThrow('needs a record batch');
  });
});
