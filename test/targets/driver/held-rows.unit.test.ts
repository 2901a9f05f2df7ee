import { Decimal128, ObjectId } from 'mongodb';
import { afterEach, expect, it, vi } from 'vitest';
import { DataFrame, t } from '../../../index.js';
import type { RecordBatch } from '../../../src/batch/record-batch.js';
import { HeldRows } from '../../../src/targets/driver/held-rows.js';

const schema = t.struct({
  _id: t.objectId(),
  price: t.decimal().nullable().optional(),
  items: t.array(t.struct({ note: t.string(), extra: t.any() })),
});

/** Six batches, each with a nested text of `bytes`. */
function holding(bytes: number) {
  const rows = [{ price: Decimal128.fromString('1.50') }, { price: null }, {}].map((row, i) => ({
    _id: new ObjectId(),
    ...row,
    items: [{ note: String(i).repeat(bytes), extra: { at: new Date(i) } }],
  }));
  async function* batches(): AsyncGenerator<RecordBatch> {
    for (const row of [...rows, ...rows]) yield* DataFrame.from([row], schema);
  }
  return { rows: [...rows, ...rows], held: new HeldRows(batches(), schema, 'copy') };
}

async function rowsOf(held: HeldRows): Promise<unknown[]> {
  const rows = [];
  for await (const batch of held) rows.push(...batch.toRows());
  await held.close();
  return rows;
}

const LARGE = 6 * 2 ** 20;

afterEach(() => vi.unstubAllEnvs());

it('holds a small window in memory', async () => {
  const { rows, held } = holding(10);
  expect(await held.fillMemory()).toBe(true);
  expect(await rowsOf(held)).toEqual(rows);
});

it.each(['spooled', 'left unread'])('gives a large window back in order, if its rest is %s', async (rest) => {
  const { rows, held } = holding(LARGE);
  expect(await held.fillMemory()).toBe(false);
  if (rest === 'spooled') await held.spoolRest();
  expect(await rowsOf(held)).toStrictEqual(rows);
});

it('names the remedy if no temporary file can be made', async () => {
  vi.stubEnv('TMPDIR', `${import.meta.dirname}/absent`);
  const { held } = holding(LARGE);
  await held.fillMemory();
  await expect(held.spoolRest()).rejects.toMatchObject({
    reason: 'temporaryFileFailed',
    message: expect.stringContaining('set TMPDIR'),
  });
});
