export { Postgres } from './src/databases/postgres.js';
export type { PostgresOptions } from './src/postgres/connection.js';
