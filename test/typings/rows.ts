import { DateTime } from 'luxon';
import type { Binary, Decimal128, ObjectId, UUID } from 'mongodb';
import { DataFrame, DBReader, type MongoDB, type RecordBatch, type Row, t } from 'tidemark';
import { expectTypeOf } from 'vitest';

declare const connection: MongoDB;

const Order = t.struct({
  _id: t.objectId(),
  n: t.long(),
  note: t.string().optional(),
  paid: t.boolean().nullable(),
  meta: t.struct({ at: t.timestamp(), by: t.string().nullable().optional() }),
});
const settings = { connection, source: 'orders', dfSchema: Order };
const frame = await new DBReader(settings).run();

export const [row] = await frame.toArray();
export const [selected] = await frame.select('n', 'note').head(1);
export const [cast] = await frame.select('_id', 'n').cast({ n: t.string().optional() }).toArray();
export const [mapped] = await frame
  .map(t.struct({ id: t.string() }), ({ _id }) => ({ id: _id.toHexString() }))
  .toArray();
expectTypeOf(row).toEqualTypeOf<Row<typeof Order>>();
expectTypeOf(frame.filter(({ paid }) => paid)).toEqualTypeOf<typeof frame>();

export const Others = t.struct({
  byte: t.byte(),
  float: t.float().coerce(),
  decimal: t.decimal(4, 2),
  day: t.day(),
  uuid: t.uuid(),
  binary: t.binary(),
  array: t.array(t.integer().nullable()),
  map: t.map(t.long()),
  null: t.null(),
  any: t.any(),
});
expectTypeOf<Row<typeof Others>>().toEqualTypeOf<{
  byte: number;
  float: number;
  decimal: Decimal128;
  day: Date;
  uuid: UUID;
  binary: Binary;
  array: (number | null)[];
  map: Record<string, bigint>;
  null: null;
  any: unknown;
}>();
// @ts-expect-error An item cannot be missing.
t.array(t.string().optional());

declare const batch: RecordBatch<Row<typeof Order>>;
expectTypeOf(batch.column('_id').get(0)).toEqualTypeOf<ObjectId>();
expectTypeOf(batch.column('n').values).toEqualTypeOf<BigInt64Array>();
expectTypeOf(batch.column('note').toArray()).toEqualTypeOf<(string | undefined)[]>();
// @ts-expect-error There is no such column.
batch.column('notes');
// @ts-expect-error There is no such column.
frame.select('n', 'notes');
// @ts-expect-error The column was not selected.
frame.select('n').select('note');
// @ts-expect-error There is no such column.
frame.cast({ notes: t.string() });
// @ts-expect-error One of the two columns does not exist.
frame.cast({ n: t.string(), notes: t.string() });

new DBReader({ ...settings, hwm: { name: 'a', expression: 'n' } });
new DBReader({ ...settings, hwm: { name: 'a', expression: 'meta.at' } });
new DBReader({ ...settings, dfSchema: Others, hwm: { name: 'a', expression: 'any.thing' } });
new DBReader({ ...settings, pipeline: [{ $unset: 'other' }], hwm: { name: 'a', expression: 'other' } });
// @ts-expect-error There is no such field.
new DBReader({ ...settings, hwm: { name: 'a', expression: 'other' } });
// @ts-expect-error There is no such nested field.
new DBReader({ ...settings, hwm: { name: 'a', expression: 'meta.on' } });
// @ts-expect-error A mark cannot follow a boolean.
new DBReader({ ...settings, hwm: { name: 'a', expression: 'paid' } });

const Event = t.struct({ n: t.long(), at: t.timestamp().optional() });
expectTypeOf(DataFrame.from([{ n: 1n }, { n: 2n, at: DateTime.now() }], Event)).toEqualTypeOf<
  DataFrame<{ n: bigint; at?: Date }>
>();
DataFrame.from(frame.rows(), Order);
frame.map(Event, async ({ n }) => ({ n, at: DateTime.now() }));
// @ts-expect-error A long is a bigint.
DataFrame.from([{ n: 1 }], Event);
// @ts-expect-error A required field is missing.
DataFrame.from([{ at: new Date() }], Event);
// @ts-expect-error Optional is not nullable.
DataFrame.from([{ n: 1n, at: null }], Event);
// @ts-expect-error The optional field is misspelt.
DataFrame.from([{ n: 1n, att: new Date() }], Event);
// @ts-expect-error A long is a bigint.
frame.map(Event, ({ n }) => ({ n: String(n) }));
// @ts-expect-error A required field is missing.
frame.map(Event, async () => ({}));
