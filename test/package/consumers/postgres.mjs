import process from 'node:process';
import { DBReader, DBWriter, IncrementalStrategy, MongoDB, t } from 'tidemark';
import { Postgres, PostgresHWMStore } from 'tidemark/postgres';

async function main([source, target]) {
  const [mongo, connection] = [new MongoDB({ uri: source }), new Postgres({ uri: target })];
  const hwm = { name: 'items', expression: '_id' };
  const reader = new DBReader({ connection: mongo, source: 'items', dfSchema: t.struct({ _id: t.integer() }), hwm });
  const writer = new DBWriter({ connection, target: 'items' });
  const outcome = await new IncrementalStrategy({ store: new PostgresHWMStore({ connection }) })
    .run(async () => (await writer.run(await reader.run())).rows)
    .catch((error) => error.message);
  process.stdout.write(JSON.stringify(outcome));
  await mongo.close();
}

void main(process.argv.slice(2));
