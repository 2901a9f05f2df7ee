import { DataFrame, FileDFWriter, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { cluster } from '../bullmq/file-cluster.js';
import { folder } from './server.js';

describe('on S3, of which only the workers know', () => {
  it('a failed run loses its files, a successful one keeps them, and a changed type is seen', async () => {
    const { work, run, warnings } = await cluster();
    const { path, s3, names } = folder();
    const newWriter = () => new FileDFWriter({ path, s3, format: 'parquet' });
    await newWriter().run(DataFrame.from([{ _id: 0.5 }], t.struct({ _id: t.double() })));
    const writer = newWriter();
    let calls = 0;
    work((frame) => writer.run(frame).then(() => ++calls > 6 && Promise.reject(new Error('mine'))));
    await run();
    await expect.poll(names, { timeout: 5000 }).toHaveLength(5);
    const kept = await names();
    await expect(run({ attempts: 1 })).rejects.toThrow('mine');
    expect(await names()).toEqual(kept);
    expect(warnings.filter((text) => text.includes('"_id" is integer now and double in'))).toHaveLength(1);
  });
});
