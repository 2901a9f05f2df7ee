import { type DataFrame, type Row, t } from 'tidemark';
import { expectTypeOf } from 'vitest';

const Sale = t.struct({
  at: t.timestamp(),
  customer: t.struct({ age: t.integer().nullable(), pin: t.long().optional() }),
  cards: t.array(t.struct({ number: t.long(), pin: t.long() })),
});
declare const sales: DataFrame<Row<typeof Sale>>;
const key = '0123456789abcdef';

export const [dropped] = await sales.drop('at', '**.pin').toArray();
export const [hashed] = await sales.drop('cards').hash(['at', 'customer.age', 'customer.pin'], { key }).toArray();
export const [renamed] = await sales
  .select('at')
  .rename({ at: 'sold_at' })
  .withColumn('year', t.integer().optional(), (sale) => sale.sold_at.getUTCFullYear())
  .toArray();
export const Public = Sale.omit('cards', 'customer').extend({ note: t.string().optional() });
export declare const extended: Row<typeof Public>;
expectTypeOf<Row<ReturnType<typeof Sale.pick<'at'>>>>().toEqualTypeOf<{ at: Date }>();

export const Open = t.struct({ any: t.any(), map: t.map(t.long()), list: t.array(t.long()) });
declare const open: DataFrame<Row<typeof Open>>;
expectTypeOf(open.drop('any.a.b').hash(['map.a', 'list'], { key })).toEqualTypeOf<
  DataFrame<{ any: unknown; map: Record<string, unknown>; list: string[] }>
>();
sales.drop('cards.number', 'customer.**.pin');
// @ts-expect-error There is no such field.
sales.drop('cards.numbr');
// @ts-expect-error A path has no indexes.
sales.drop('cards.0.number');
// @ts-expect-error A path does not go into a date.
sales.hash(['at.getTime'], { key });
// @ts-expect-error A hash needs a key.
sales.hash(['at']);
// @ts-expect-error The field has been dropped.
sales.drop('cards.pin').hash(['cards.pin'], { key });
// @ts-expect-error Only top-level fields are renamed.
sales.rename({ at: 'a', 'customer.age': 'age' });
// @ts-expect-error The value is of another type.
sales.withColumn('n', t.long(), () => 'text');
// @ts-expect-error The column is required.
sales.withColumn('n', t.long(), () => undefined);
// @ts-expect-error There is no such field.
Sale.omit('card');
