import * as arrow from 'apache-arrow';
import { Decimal128 } from 'mongodb';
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
