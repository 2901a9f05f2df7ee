import type { DataFrame } from '../batch/data-frame.js';
import { ConfigError } from '../support/errors.js';
import { schemeOf } from '../support/files.js';
import { is, Mandatory, Optional, ownedBy, parseOptions } from '../support/options.js';
import { quote } from '../support/text.js';
import { isDatabase, type Database } from '../targets/database.js';
import type { WriteOptions } from '../targets/mongodb/options.js';
import type { WriteResult } from '../targets/options.js';
import { attachTarget, writeTo, type Target } from '../targets/target.js';
import type { MongoDB } from './mongodb.js';

/** The `options` that a writer takes on this kind of connection. One that has no type is taken for MongoDB. */
type OptionsOf<Connection> = 0 extends 1 & Connection
  ? WriteOptions
  : Connection extends Database<infer Options>
    ? Options
    : WriteOptions;

export class DBWriterOptions<Connection extends Database = MongoDB> {
  @Mandatory(isDatabase)
  connection!: Connection;

  /** The collection or table to write to. It is created if it does not exist. */
  @Mandatory(is.text)
  target!: string;

  @Optional(is.anything)
  options?: OptionsOf<Connection>;
}

/** Writes frames to a database. The frame's schema decides the type of each value. */
export class DBWriter<Connection extends Database = MongoDB> {
  readonly target: string;
  readonly #target: Target<WriteResult>;

  // MongoDB's form stands first for a type that extends it, and last for ConstructorParameters.
  constructor(options: DBWriterOptions);
  constructor(options: DBWriterOptions<Connection>);
  constructor(options: DBWriterOptions);
  constructor(options: unknown) {
    const settings = parseOptions(DBWriterOptions, options, 'DBWriter', {
      refused: { collection: 'Call it target.' },
      secret: ['connection'],
    });
    if (schemeOf(settings.target) !== undefined) {
      throw new ConfigError(
        ownedBy(
          'DBWriter',
          `the target ${quote(settings.target)} is a URL. Give the name of a collection or table, and name its server in connection.`,
        ),
      );
    }
    this.target = settings.target;
    this.#target = attachTarget(this, settings.connection.openTarget(settings.target, settings.options));
  }

  /** Reads the frame to its end and writes each row. */
  async run(frame: DataFrame): Promise<WriteResult> {
    return writeTo(this.#target, frame, 'DBWriter.run()');
  }
}
