import process from 'node:process';
import { DBReader, FileDFWriter, MongoDB, t } from 'tidemark';

async function main([uri, path, settings]) {
  const connection = new MongoDB({ uri });
  const reader = new DBReader({ connection, source: 'items', dfSchema: t.struct({ _id: t.integer() }) });
  const writer = new FileDFWriter({ path, format: 'jsonl', s3: JSON.parse(settings) });
  const outcome = await writer.run(await reader.run()).catch((error) => error.message);
  process.stdout.write(JSON.stringify(outcome));
  await connection.close();
}

void main(process.argv.slice(2));
