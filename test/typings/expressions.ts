import { DBReader, t, type DBReaderOptions, type HWMOptions, type MongoDB, type Row, type Schema } from 'tidemark';
import { expectTypeOf } from 'vitest';

declare const connection: MongoDB;
declare const text: string;
declare const stages: object[] | undefined;
declare const untyped: any;
const dfSchema = t.struct({ n: t.long(), updatedAt: t.timestamp(), paid: t.boolean(), rest: t.any() });
type Order = Row<typeof dfSchema>;
const settings = { connection, source: 'orders', dfSchema };

const reader = new DBReader({ ...settings, hwm: { name: 'a', expression: 'n', grace: 5 } });
export const accepted: (typeof reader)[] = [
  new DBReader({ ...settings, hwm: { name: 'a', expression: 'updatedAt' } }),
  new DBReader({ ...settings, hwm: { name: 'a', expression: text ? 'n' : 'rest.at' } }),
  new DBReader({ ...settings, hwm: text ? { name: 'a', expression: 'n' } : { name: 'a' } }),
  new DBReader({ ...settings, hwm: { name: 'a', expression: untyped } }),
  new DBReader({ ...settings, pipeline: stages, hwm: { name: 'a', expression: 'n' } }),
  new DBReader({ ...settings, pipeline: undefined, hwm: { name: 'a', expression: 'n' } }),
  new DBReader({ ...settings, pipeline: [], hwm: { name: 'a', expression: text } }),
  new DBReader({ ...settings, pipeline: '[]', hwm: { name: 'a', expression: 'other' } }),
  new DBReader({ ...settings, pipeline: { $unset: 'a' }, hwm: { name: 'a', expression: 'other' } }),
  new DBReader({ ...settings, pipeline: untyped, hwm: { name: 'a', expression: 'other' } }),
  new DBReader<Order>({ ...settings, pipeline: [], hwm: { name: 'a', expression: 'other' } }),
  new DBReader<Order>({ ...settings, hwm: { name: 'a', expression: 'n' } }),
];
expectTypeOf(reader).toEqualTypeOf<DBReader<Order>>();
export const readers: DBReader[] = [reader];

export const passedOn = <Value>(options: DBReaderOptions<Value>): DBReader<Value> => new DBReader(options);
export const anyRow = <Value>(schema: Schema<Value>, hwm: HWMOptions) => [
  new DBReader({ ...settings, dfSchema: schema, hwm: { name: 'a' } }),
  new DBReader({ ...settings, dfSchema: schema, pipeline: [], hwm }),
  new DBReader({ ...settings, dfSchema: schema, pipeline: [], hwm: { name: 'a', expression: 'other' } }),
];
export const ownMark = <Value>(schema: Schema<Value>, hwm: DBReaderOptions<Value>['hwm']) =>
  new DBReader({ ...settings, dfSchema: schema, pipeline: [], hwm });
export const anyField = <Path extends 'n' | 'updatedAt'>(expression: Path) =>
  new DBReader({ ...settings, hwm: { name: 'a', expression } });
export const anyPipeline = <Stages extends object[], Path extends string>(pipeline: Stages, expression: Path) =>
  new DBReader({ ...settings, pipeline, hwm: { name: 'a', expression } });
export const derived = (options: ConstructorParameters<typeof DBReader>[0]) => [options.hwm, new DBReader(options)];
export class OwnReader<Value> extends DBReader<Value> {
  constructor(options: DBReaderOptions<Value>) {
    super(options);
  }
}

// @ts-expect-error Any text may not be a field.
new DBReader({ ...settings, hwm: { name: 'a', expression: text } });
// @ts-expect-error The field is checked under a named row type too.
new DBReader<Order>({ ...settings, hwm: { name: 'a', expression: 'other' } });
// @ts-expect-error There is no such option.
new DBReader({ ...settings, hwm: { name: 'a', expression: 'n', graze: 5 } });
// @ts-expect-error A number is no pipeline.
new DBReader({ ...settings, pipeline: 5 });
// @ts-expect-error Sentence: the field is misspelt.
new DBReader({ ...settings, hwm: { name: 'a', expression: 'updatdAt' } });
// @ts-expect-error Sentence: a mark cannot follow a boolean.
new DBReader({ ...settings, hwm: { name: 'a', expression: 'paid', grace: 5 } });
