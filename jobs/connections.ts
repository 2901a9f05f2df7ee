import { isDeepStrictEqual } from 'node:util';
import type { Connector, ServerConnection } from '../src/databases/connector.js';
import { MongoDB } from '../src/databases/mongodb.js';
import { connectorOfUri, notASource } from '../src/registry.js';
import { withoutUndefined } from '../src/support/objects.js';
import type { JobFile } from './job-file.js';
import type { ConnectionSection, ReaderSection } from './job-schema.js';
import type { JobOptions } from './options.js';

interface OpenConnection {
  readonly settings: ConnectionSection;
  readonly connector: Connector;
  readonly connection: ServerConnection;
}

/** A job's connections. Parts that name the same settings get the same object. */
export class Connections {
  readonly #made: OpenConnection[] = [];

  constructor(
    private readonly file: JobFile,
    private readonly options: JobOptions,
  ) {}

  /** A part's own, else the one in the options, else the job's, else the environment's. Its URI decides its kind. */
  open(own: ConnectionSection | undefined): OpenConnection {
    const { places, root } = this.file;
    const { uri, database } = this.options;
    const section = own ?? (uri ? undefined : root.connection) ?? this.#outsideFile();
    // Another address for the source does not lift its limit.
    const { maxBytesPerSecond } = root.connection ?? {};
    const settings = own ?? { ...section, ...withoutUndefined({ database, maxBytesPerSecond }) };
    const known = this.#made.find((made) => isDeepStrictEqual(made.settings, settings));
    if (known) return known;
    const connector = connectorOfUri(settings.uri);
    const server = connector.server!;
    const key = section.host ? 'host' : 'uri';
    const connection = places.check(section, () => server.connect(settings, this.options.logger), key);
    const isInFile = section === own || section === root.connection;
    if (isInFile) places.check(section, () => server.validate?.(settings), section.extra ? 'extra' : key);
    const opened = { settings, connector, connection };
    this.#made.push(opened);
    return opened;
  }

  get(own: ConnectionSection | undefined): ServerConnection {
    return this.open(own).connection;
  }

  /** The connection that a reader reads from. */
  source(reader: Pick<ReaderSection, 'connection'>): MongoDB {
    const { connection, settings } = this.open(reader.connection);
    if (connection instanceof MongoDB) return connection;
    const { places, root } = this.file;
    const fault = `${notASource(settings.uri)} Give the job or the reader a mongodb:// URI, and give this one to the writer or the store, as its connection.`;
    const section = reader.connection ?? (this.options.uri ? undefined : root.connection);
    throw section ? places.refusal(section, 'uri', fault) : places.refusalAt(undefined, fault);
  }

  async close(): Promise<void> {
    await Promise.all(this.#made.map(({ connection }) => connection.close()));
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
