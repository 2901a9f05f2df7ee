import type { ObjectId } from 'mongodb';
import { ChangeStreamStrategy, type DataFrame, DBReader, type MongoDB, t } from 'tidemark';

declare const connection: MongoDB;
const dfSchema = t.struct({ _id: t.objectId(), n: t.integer() });
const reader = new DBReader({ connection, source: 'a', dfSchema, hwm: { name: 'a' } });

export const ids: ObjectId[] = await (await reader.run()).deletedIds();
export const untyped: unknown[] = await ((await reader.run()) as DataFrame).deletedIds();
export const counts: number[] = await new ChangeStreamStrategy().run(async () => (await reader.run()).count());

// @ts-expect-error: grace belongs to a mark on a field.
new DBReader({ connection, source: 'a', dfSchema, hwm: { name: 'a', grace: 5 } });
