import { DataFrame, DBWriter, t, type Schema } from 'tidemark';
import type { PostgresWriteOptions } from 'tidemark/postgres';
import { mirrored } from '../../changes/mirror.js';
import { freshPostgres } from '../../support/postgres.js';
import { range } from '../../support/reading.js';

export const Item = t.struct({ _id: t.integer(), v: t.string().nullable().optional() });

/** Rows so wide that a few thousand go to the server in several parts. */
export const wide = (count: number, first = 0, v = 'a') =>
  range(count, first).map((_id) => ({ _id, v: v.repeat(1000) }));

/** A database in which `setup` has run, and a way to write rows to its table `copy`. */
export async function withTable(setup?: string, server?: string) {
  const database = await freshPostgres(server);
  const { postgres, sql } = database;
  if (setup) await sql(setup);
  const writerOf = (options: PostgresWriteOptions = {}, target = 'copy') =>
    new DBWriter({ connection: postgres, target, options });
  return {
    ...database,
    writerOf,
    write: (rows: Iterable<any> | AsyncIterable<any>, options: PostgresWriteOptions = {}, schema: Schema<any> = Item) =>
      writerOf(options).run(DataFrame.from(rows, schema)),
    rows: () => sql('select * from copy order by 1'),
    columns: async () =>
      (
        await sql(`select attname from pg_attribute where attrelid = 'copy'::regclass and attnum > 0 order by attnum`)
      ).map(({ attname }) => attname),
  };
}

/** A collection `items`, and a table `copy` that follows its changes at each `sync`. */
export async function following(options: PostgresWriteOptions = {}, dfSchema: any = Item, setup?: string) {
  const { items, db, reader, strategy, warnings: markWarnings } = await mirrored({}, { dfSchema });
  const table = await withTable(setup);
  const writer = table.writerOf(options);
  const sync = () => strategy.run(async () => writer.run(await reader.run()));
  return { ...table, items, db, reader, strategy, writer, markWarnings, sync };
}
