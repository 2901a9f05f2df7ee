import { type ChangeStreamOptions, type DataFrame, DBWriter, type WriteOptions } from 'tidemark';
import { mirrored } from '../../changes/mirror.js';

/** The collection `items`, and a collection `copy` that `sync` brings up to date. */
export async function following(
  options: WriteOptions = {},
  readerOptions: Parameters<typeof mirrored>[1] = {},
  strategyOptions: ChangeStreamOptions = {},
) {
  const mirror = await mirrored(strategyOptions, readerOptions);
  const { mongo, db, reader, strategy } = mirror;
  const writer = new DBWriter({ connection: mongo, target: 'copy', options });
  const copy = db.collection<any>('copy');
  return {
    ...mirror,
    writer,
    copy,
    sync: (step: (frame: DataFrame<any>) => DataFrame<any> = (frame) => frame) =>
      strategy.run(async () => writer.run(step(await reader.run()))),
    rows: () => copy.find().sort({ _id: 1 }).toArray(),
  };
}
