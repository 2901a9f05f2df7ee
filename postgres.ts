export { PostgresHWMStore } from './hwm-store/postgres-store.js';
export type { PostgresHWMStoreOptions } from './hwm-store/postgres-store.js';
export { Postgres } from './src/databases/postgres.js';
export type { PostgresOptions, PostgresPool } from './src/postgres/connection.js';
export type { PostgresWriteOptions } from './src/targets/postgres/options.js';
