import { DataFrame, FileDFWriter, t } from 'tidemark';
import { expect, it } from 'vitest';
import { BUCKET, folder, shared } from './server.js';

it('a purge of a Delta table leaves no old value, also in an unfinished upload', async () => {
  const { path, prefix, s3, names, put, uploads } = folder();
  const { client } = shared;
  const schema = t.struct({ _id: t.integer(), email: t.string(), city: t.string() });
  const writer = new FileDFWriter({ path, s3, format: 'delta', partitionBy: ['city'] });
  for (const text of ['zq7Xw2Kv9', 'new'])
    await writer.run(DataFrame.from([{ _id: 1, email: text, city: text }], schema));
  await put('city=zq7Xw2Kv9/part-killed.parquet');
  await client.createMultipartUpload({ Bucket: BUCKET, Key: `${prefix}/city=zq7Xw2Kv9/part-begun.parquet` });

  expect(await writer.compact({ purge: true })).toMatchObject({ filesAfter: 1, filesRemoved: 2 });
  expect(await uploads()).toEqual([]);
  for (const name of await names()) {
    const { Body } = await client.getObject({ Bucket: BUCKET, Key: `${prefix}/${name}` });
    expect(name + (await Body!.transformToString())).not.toContain('zq7Xw2Kv9');
  }
  expect(await writer.run(DataFrame.from([{ _id: 1, email: '', city: 'a' }], schema))).toMatchObject({ updated: 1 });
});
