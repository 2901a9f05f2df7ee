import { DateTime } from 'luxon';
import { DataFrame, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { incrementalJob, valued } from '../support/jobs.js';
import { errorOf, range } from '../support/reading.js';

const Item = t.struct({ _id: t.integer(), text: t.string().optional() });
const items = (count: number) =>
  DataFrame.from(
    range(count).map((_id) => (_id % 2 ? { _id } : { _id, text: String(_id) })),
    Item,
  );

describe('frame operations', () => {
  it('select, cast, filter and map chain, and stream', async () => {
    let produced = 0;
    async function* endless() {
      for (;;) yield { _id: produced++, text: '7' };
    }
    const frame = DataFrame.from(endless(), Item)
      .cast({ text: t.long() })
      .filter(async ({ _id }) => _id % 3 === 1)
      .map(t.struct({ sum: t.long(), at: t.timestamp() }), ({ _id, text }) => ({
        sum: text + BigInt(_id),
        at: DateTime.fromMillis(_id),
      }))
      .select('at', 'sum');
    expect(await frame.head(2)).toEqual([
      { at: new Date(1), sum: 8n },
      { at: new Date(4), sum: 11n },
    ]);
    expect(produced).toBeLessThan(5000);
  });

  it('keep missing values missing', async () => {
    expect(
      await items(3)
        .filter(({ _id }) => _id > 0)
        .cast({ text: t.double().optional() })
        .toArray(),
    ).toStrictEqual([{ _id: 1 }, { _id: 2, text: 2 }]);
    expect([await items(3000).count(), await items(3).head(0)]).toEqual([3000, []]);
  });

  it('report the row and the path of a value that does not fit', async () => {
    expect(await errorOf(items(200).cast({ text: t.byte().optional() }).toArray())).toMatchObject({
      source: 'df.cast()',
      id: 128,
      path: 'text',
    });
    expect(
      await errorOf(
        items(2)
          .map(t.struct({ _id: t.integer(), n: t.integer() }), ({ _id }) => ({ _id, n: _id / 2 }))
          .toArray(),
      ),
    ).toMatchObject({ id: 1, path: 'n' });
    await expect(DataFrame.from([{ n: 2 ** 53 + 2 }] as never, t.struct({ n: t.long() })).toArray()).rejects.toThrow(
      'row 0 has the number',
    );
    await expect(DataFrame.from([{ _id: 1, text: '\ud800' }], Item).toArray()).rejects.toThrow('lone surrogate');
    expect(() => items(1).select('txt' as never)).toThrow('Did you mean "text"?');
  });

  it('back a mark when a derived frame is read to its end', async () => {
    const { reader, block, mark } = await incrementalJob(t.integer(), valued(1, 2));
    await block(async () =>
      (await reader.run())
        .select('v')
        .filter(() => false)
        .toArray(),
    );
    expect(await mark()).toBe(2);
  });

  it.each<[string, (frame: DataFrame<any>) => Promise<unknown>]>([
    ['count', (frame) => frame.select('v').count()],
    ['head', (frame) => frame.head(100)],
    [
      'a break after map',
      (frame) =>
        frame
          .map(frame.schema, (row) => row)
          .rows()
          .next(),
    ],
    [
      'a break after from',
      async (frame) => {
        for await (const batch of DataFrame.from(frame.rows(), frame.schema)) return batch;
      },
    ],
  ])('back no mark after %s', async (_, use) => {
    const { reader, block, mark, warnings } = await incrementalJob(t.integer(), valued(1, 2));
    await block(async () => use(await reader.run()));
    expect([await mark(), warnings]).toEqual([undefined, [expect.stringContaining('stays where it was')]]);
  });
});
