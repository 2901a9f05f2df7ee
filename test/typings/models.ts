import { Column, DataFrame, DBReader, type MongoDB, parseSchema, type Row, schemaOf, t } from 'tidemark';
import { expectTypeOf } from 'vitest';

declare const connection: MongoDB;

class Line {
  @Column(t.integer()) quantity!: number;
}

class Order {
  @Column(t.timestamp()) at!: Date;
  @Column(t.array(schemaOf(Line))) lines!: Line[];

  size(): number {
    return this.lines.length;
  }
}

const dfSchema = schemaOf(Order);
const frame = await new DBReader({
  connection,
  source: 'orders',
  dfSchema,
  hwm: { name: 'a', expression: 'at' },
}).run();
export const [instance] = await frame.toArray();
export const [lines] = await frame.select('lines').toArray();
expectTypeOf<Row<typeof dfSchema>>().toEqualTypeOf<Order>();
DataFrame.from([new Order(), { at: new Date(), lines: [{ quantity: 1 }] }], dfSchema);
// @ts-expect-error A nested value has the wrong type.
DataFrame.from([{ at: new Date(), lines: [{ quantity: '1' }] }], dfSchema);
// @ts-expect-error There is no such property.
new DBReader({ connection, source: 'orders', dfSchema, hwm: { name: 'a', expression: 'on' } });
// @ts-expect-error A method is no field to follow.
new DBReader({ connection, source: 'orders', dfSchema, hwm: { name: 'a', expression: 'size' } });
// @ts-expect-error A method is no column.
frame.select('size');

const totals = await connection.pipeline('orders', [{ $count: 'n' }], { dfSchema: t.struct({ n: t.long() }) });
export const [total] = await totals.toArray();
// @ts-expect-error There is no such column.
totals.select('m');
expectTypeOf(await connection.pipeline('orders', [], { dfSchema })).toEqualTypeOf<DataFrame<Order>>();

type Unknown = Record<string, unknown>;
expectTypeOf(await connection.pipeline('orders', { $limit: 1 })).toEqualTypeOf<DataFrame<Unknown>>();
for (const schema of [parseSchema('a INT'), await connection.inferSchema('orders')]) {
  const reader = new DBReader({
    connection,
    source: 'orders',
    dfSchema: schema,
    hwm: { name: 'a', expression: 'b.c' },
  });
  expectTypeOf(await reader.run()).toEqualTypeOf<DataFrame<Unknown>>();
}
