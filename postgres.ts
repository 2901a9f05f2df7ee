export { Postgres } from './src/databases/postgres.js';
export type { PostgresOptions, PostgresPool } from './src/postgres/connection.js';
