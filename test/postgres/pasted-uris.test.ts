import { Postgres } from 'tidemark/postgres';
import { expect, inject, it } from 'vitest';
import { isPostgresUri } from '../../src/postgres/uri.js';

const pasted = (form: string) => form.replace('…', inject('postgresUri').replace(/^\w+:\/\//, ''));

it.each([
  'POSTGRESQL://…',
  ' \tpostgres://…\r\n',
  'postgresql://…/',
  'postgresql+psycopg2://…/?sslmode=disable',
  'postgresql://…?schema=public&pgbouncer=true&connection_limit=1',
])('connects to %j', async (form) => {
  await using postgres = new Postgres({ uri: pasted(form) });
  expect((await postgres.check()).place).toMatch(/\/postgres$/);
});

it.each([
  ['"postgresql://…"', 'Remove the quotes'],
  [" 'postgres://…'", 'Remove the quotes'],
  ['jdbc:postgresql://…', 'Remove jdbc:'],
  ["psql 'postgresql://…'", 'Remove psql'],
  ['DATABASE_URL="postgresql://…"', "Remove the variable's name"],
  ['postgresql://…?schema=shop', 'name each table as schema.table'],
])('says what is wrong with %j', (form, remedy) => {
  expect(isPostgresUri(pasted(form))).toBe(true);
  expect(() => new Postgres({ uri: pasted(form) })).toThrow(remedy);
});
