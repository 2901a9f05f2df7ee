import { isDeepStrictEqual } from 'node:util';
import { MongoClient } from 'mongodb';
import { MongoDB } from '../src/databases/mongodb.js';
import { Postgres } from '../src/databases/postgres.js';
import { resolveSettings, type MongoDBOptions } from '../src/mongodb/settings.js';
import { refusedOption } from '../src/mongodb/uri-options.js';
import { isPostgresUri, withParameters } from '../src/postgres/uri.js';
import { ConfigError } from '../src/support/errors.js';
import { withoutUndefined } from '../src/support/objects.js';
import type { JobFile } from './job-file.js';
import type { ConnectionSection, ReaderSection } from './job-schema.js';
import type { JobOptions } from './options.js';

/** A connection would find a bad option only when it connects. Making a client only parses. */
function checkUriOptions(section: ConnectionSection): void {
  const settings = resolveSettings(section as MongoDBOptions);
  try {
    new MongoClient(settings.uri!);
  } catch (cause) {
    const refusal = refusedOption(cause, settings);
    if (refusal) throw refusal;
  }
}

function postgresUriOf({ uri, user, password, database, ...others }: ConnectionSection): string {
  const [other] = Object.keys(others);
  if (other !== undefined)
    throw new ConfigError(`${other} is a key for MongoDB. For PostgreSQL, put the host and any options in the URI.`);
  return withParameters(uri!, withoutUndefined({ user, password, dbname: database }));
}

export const NO_SOURCE = 'PostgreSQL cannot be a source: tidemark reads only from MongoDB.';

/** A job's connections. Parts that name the same settings get the same object. */
export class Connections {
  readonly #made: { settings: ConnectionSection; connection: MongoDB | Postgres }[] = [];

  constructor(
    private readonly file: JobFile,
    private readonly options: JobOptions,
  ) {}

  /** A part's own, else the one in the options, else the job's, else the environment's. Its URI decides its kind. */
  get(own: ConnectionSection | undefined): MongoDB | Postgres {
    const { places, root } = this.file;
    const { uri, database } = this.options;
    const section = own ?? (uri ? undefined : root.connection) ?? this.#outsideFile();
    const settings = own ?? { ...section, ...withoutUndefined({ database }) };
    const known = this.#made.find((made) => isDeepStrictEqual(made.settings, settings));
    if (known) return known.connection;
    const connection = places.check(section, () => this.#make(settings));
    const key = section.extra ? 'extra' : section.host ? 'host' : 'uri';
    const isInFile = section === own || section === root.connection;
    if (isInFile && connection instanceof MongoDB) places.check(section, () => checkUriOptions(settings), key);
    this.#made.push({ settings, connection });
    return connection;
  }

  /** The connection that a reader reads from. */
  source(reader: ReaderSection): MongoDB {
    const connection = this.get(reader.connection);
    if (connection instanceof MongoDB) return connection;
    const { places, root } = this.file;
    const fault = `${NO_SOURCE} Give the job or the reader a mongodb:// URI, and give this one to the writer or the store, as its connection.`;
    const section = reader.connection ?? (this.options.uri ? undefined : root.connection);
    throw section ? places.refusal(section, 'uri', fault) : places.refusalAt(undefined, fault);
  }

  async close(): Promise<void> {
    await Promise.all(this.#made.map(({ connection }) => connection.close()));
  }

  #make(settings: ConnectionSection): MongoDB | Postgres {
    if (isPostgresUri(settings.uri)) return new Postgres({ uri: postgresUriOf(settings), logger: this.options.logger });
    // The class refuses settings that are none of its forms.
    return new MongoDB({ ...settings, logger: this.options.logger } as MongoDBOptions);
  }

  #outsideFile(): ConnectionSection {
    const { uri = process.env.MONGODB_URI } = this.options;
    if (uri) return { uri };
    throw this.file.places.refusalAt(
      undefined,
      'No server is named. Pass --uri to the command or uri to loadJob, set MONGODB_URI, or give the job a connection.',
    );
  }
}
