import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Collection } from 'mongodb';
import { loadJob, t } from 'tidemark';
import { Order } from './job.js';

/** Runs a job file that copies the orders into a folder, before and after the application starts to write a new field. */
export async function showNewField(uri: string, orders: Collection, folder: string): Promise<void> {
  const fields = Object.fromEntries(Order.fields.map(({ name, type }) => [name, type]));
  const stream = {
    // `evolve` needs a rescued field, which keeps what can never fit.
    reader: {
      source: orders.collectionName,
      dfSchema: t.struct({ ...fields, _rescued: t.rescued() }),
      hwm: { name: 'orders-lake' },
    },
    writer: { path: './lake', format: 'jsonl' },
    onSchemaChange: 'evolve',
  };
  const path = join(folder, 'job.json');
  await writeFile(path, JSON.stringify({ store: { path: './state' }, streams: [stream] }));
  const job = await loadJob(path, {
    uri,
    database: orders.dbName,
    logger: { warn: (text) => console.log(`  ${text}`) },
  });
  try {
    console.log('\nRun 6: a job file with "onSchemaChange: evolve" copies the orders into a folder.');
    await job.run();
    await orders.updateOne({}, { $set: { coupon: 'SPRING' } });
    console.log('\nRun 7: the application has given one order a coupon, a field that the schema lacks.');
    await job.run();
  } finally {
    await job.close();
  }

  const lake = join(folder, 'lake');
  const files = (await readdir(lake)).filter((name) => name.endsWith('.jsonl'));
  const texts = await Promise.all(files.map((name) => readFile(join(lake, name), 'utf8')));
  const line = texts.flatMap((text) => text.split('\n')).find((each) => each.includes('SPRING'));
  const { coupon, _rescued } = JSON.parse(line ?? '{}') as Record<string, unknown>;
  console.log(
    `  Its row now has the field coupon: ${JSON.stringify(coupon)}, and is ${_rescued ? '' : 'not '}rescued.`,
  );
}
