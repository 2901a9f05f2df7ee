import { PostgresHWMStore } from '../../../hwm-store/postgres-store.js';
import { writtenByDBWriter, type Connector, type InitChoices } from '../../databases/connector.js';
import { Postgres } from '../../databases/postgres.js';
import { identifier, parseTableName, qualified } from '../../postgres/names.js';
import { isPostgresUri, parametersOf, withParameters } from '../../postgres/uri.js';
import { ConfigError } from '../../support/errors.js';
import { withoutUndefined } from '../../support/objects.js';
import { badOption } from '../../support/options.js';
import { quote } from '../../support/text.js';
import { substituteFor, UniqueNames } from '../../support/unique-names.js';
import { isTooLong } from './column-names.js';
import { TableWriteRules } from './options.js';
import { Sessions } from './session.js';

/** What a value may take in its row, padding included. One of any other type is moved out if it is over 24 bytes. */
const WIDTHS: Partial<Record<string, number>> = { boolean: 8, integer: 8, long: 8, double: 8, timestamp: 8, uuid: 16 };

function query(postgres: Postgres, text: string, values?: unknown[]): Promise<Record<string, string>[]> {
  return new Sessions(postgres, 'reach PostgreSQL').look((session) => session.rows(text, values));
}

function inSchema(schema: string | undefined, table: string): string {
  const part = (name: string): string => (/[."]/.test(name) ? identifier(name) : name);
  return schema === undefined ? part(table) : `${part(schema)}.${part(table)}`;
}

function checkSchemaName(schema: string | undefined): void {
  if (schema === undefined || (schema.trim() !== '' && !isTooLong(schema) && !schema.startsWith('pg_'))) return;
  throw new ConfigError(
    `--schema cannot be ${quote(schema)}. Give a name of 1 to 63 bytes that does not start with pg_.`,
  );
}

/** New tables go into the chosen schema, or else into the one that all of the job's tables share. */
function targetNamer(
  targets: readonly string[],
  reserved: readonly string[],
  choices: InitChoices,
): (collection: string) => string {
  const parsed = [...targets, ...reserved].map((target) => parseTableName(target, 'init'));
  const schemas = [...new Set(parsed.slice(0, targets.length).map(({ schema }) => schema))];
  const taken = parsed.map(({ table }) => (isTooLong(table) ? substituteFor(table, table) : table));
  // The catalog comes first in the search path, and the index of another table's key ends in _pkey.
  const isAllowed = (name: string): boolean => !isTooLong(name) && !/^pg_|_pkey\d*$/.test(name) && !mayBeChild(name);
  const mayBeChild = (name: string): boolean =>
    choices.nested === 'tables' && taken.some((table) => name.startsWith(`${table}__`));
  const names = new UniqueNames(taken, undefined, undefined, isAllowed);
  const schema = choices.schema ?? (schemas.length === 1 ? schemas[0] : undefined);
  return (collection) => {
    const table = names.take(collection);
    taken.push(table);
    return inSchema(schema, table);
  };
}

export const postgresConnector: Connector<Postgres> = {
  ...writtenByDBWriter(TableWriteRules),
  capabilities: { canVerify: true, hasKey: true, storesDocuments: false },
  refreshOptions: { overwriteBy: 'delete' },
  server: {
    name: 'PostgreSQL',
    scheme: 'postgresql',
    claims: isPostgresUri,
    connect({ uri, user, password, database, ...others }, logger) {
      const [other] = Object.keys(others);
      const fault = `${other} is a key for MongoDB. For PostgreSQL, put the host and any options in the URI.`;
      if (other !== undefined) throw badOption('Postgres', other, fault);
      // Without a URI, the PG* variables name the server.
      const parameters = withoutUndefined({ user, password, dbname: database || undefined });
      return new Postgres({ uri: withParameters(uri || 'postgresql://', parameters), logger });
    },
    async check(postgres) {
      const [{ database, readOnly, fsync }] = await query(
        postgres,
        `select current_database() as database, current_setting('transaction_read_only') as "readOnly", current_setting('fsync') as fsync`,
      );
      const notes = [
        readOnly === 'on' && 'This session is read-only, as on a standby. To write, connect to the primary.',
        fsync === 'off' && 'This server runs with fsync off, so a power cut can lose rows that a mark has passed.',
      ];
      return { database, notes: notes.filter((note) => note !== false) };
    },
    store: { key: 'table', open: (connection, table) => new PostgresHWMStore({ connection, table }) },
  },
  init: {
    checkAddress(to, { schema }) {
      parametersOf(to);
      checkSchemaName(schema);
    },
    packages: () => ['pg', 'pg-copy-streams'],
    choices: { nested: 'json', names: 'keep', schema: undefined },
    options: ({ nested = 'json', names = 'keep' }) => [
      `names: ${names} # snake_case makes the column updated_at of the field updatedAt`,
      `nested: ${nested} # columns gives each nested field a column, and tables also each array of documents a table`,
      'onUnstorable: replace # PostgreSQL cannot hold a NUL in a text: write U+FFFD, and warn',
    ],
    targetNamer,
    // Jobs that write to different schemas may have streams of one name.
    storeName: (name, { schema }) => inSchema(schema, name),
    async existing(postgres, targets) {
      const rows = await query(
        postgres,
        'select target from unnest($1::text[], $2::text[]) as t (target, name) where to_regclass(name) is not null',
        [targets, targets.map((target) => qualified(parseTableName(target, 'init')))],
      );
      return rows.map(({ target }) => target);
    },
    // A row has 8,160 bytes, of which its header, `_id` and `_rescued` need some.
    row: { bytes: 7900, widthOf: ({ shape }) => WIDTHS[shape.kind] ?? 24 },
  },
};
