import { Transform } from 'class-transformer';
import * as tidemark from 'tidemark';
import { startWorker } from 'tidemark/bullmq';
import process from 'node:process';

const { Column, DBReader, DBWriter, FileDFWriter, FileHWMStore, IncrementalStrategy, MongoDB, schemaOf, t } = tidemark;

class Item {}
Column(t.string())(Item.prototype, 'name');
Transform(({ value }) => value.toUpperCase())(Item.prototype, 'name');

const faultOf = (work) =>
  Promise.resolve()
    .then(work)
    .catch((error) => error.message);

async function main() {
  const warnings = [];
  const connection = new MongoDB({ uri: process.argv[2], logger: { warn: (text) => warnings.push(text) } });
  const dfSchema = t.struct({ _id: t.integer(), name: t.string() });
  const readerWith = (options) => new DBReader({ connection, source: 'items', dfSchema, ...options });
  const reader = readerWith({ hwm: { name: 'items', expression: '_id' } });
  const strategy = new IncrementalStrategy({ store: new FileHWMStore({ path: 'state' }) });
  const copy = () => strategy.run(async () => new DBWriter({ connection, target: 'copy' }).run(await reader.run()));
  const save = async (format) => new FileDFWriter({ path: format, format }).run(await readerWith().run());

  const names = [];
  const models = await readerWith({ dfSchema: schemaOf(Item), where: { _id: 0 } }).run();
  for await (const item of models.rows()) names.push(item.name);
  const jobs = { items: { reader, handle() {} } };
  const report = {
    copied: [(await copy()).rows, (await copy()).rows],
    inParquet: (await save('parquet')).rows,
    names,
    warnings,
    refused: await faultOf(() => connection.pipeline('items', [{ $set: { a: { $noSuchOperator: 1 } } }])),
    arrow: await faultOf(() => save('arrow')),
    bullmq: await faultOf(() => startWorker({ redis: { path: 'unused.sock' }, queue: 'etl', jobs })),
  };
  process.stdout.write(JSON.stringify(report));
  await connection.close();
}

void main();
