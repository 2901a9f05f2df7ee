// Exits with 1 if anything keeps it alive once its work is done.
import { Postgres } from 'tidemark/postgres';

const outcome = await new Postgres({ uri: process.argv[2] }).check().then(
  () => 'connected',
  (error) => error.code,
);
process.stdout.write(outcome);
setTimeout(() => process.exit(1), 5000).unref();
