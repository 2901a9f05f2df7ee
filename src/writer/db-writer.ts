import { DataFrame } from '../batch/data-frame.js';
import { asActivity, markIsAtStake } from '../hwm/scope.js';
import { isCollectionName, isConnection, type Connection, type Lease } from '../mongodb/connection.js';
import { WriteChannel, type WireWriteConcern } from '../mongodb/write-channel.js';
import { ConfigError } from '../support/errors.js';
import { is, Mandatory, Optional, parseOptions } from '../support/options.js';
import { printable, show } from '../support/text.js';
import { parseWriteOptions, type WriteOptionRules, type WriteOptions } from './options.js';
import { WriteRun, type WriteResult } from './write-run.js';

export class DBWriterOptions {
  @Mandatory(isConnection)
  connection!: Connection;

  /** The collection to write to. It is created if it does not exist. */
  @Mandatory(isCollectionName)
  target!: string;

  @Optional(is.anything)
  options?: WriteOptions;
}

/** Writes frames to a collection. The frame's schema decides each BSON type. */
export class DBWriter {
  readonly target: string;
  readonly #connection: Connection;
  readonly #options: WriteOptionRules;

  constructor(options: DBWriterOptions) {
    const settings = parseOptions(DBWriterOptions, options, 'DBWriter', {
      refused: { collection: 'Call it target.' },
      secret: ['connection'],
    });
    this.target = settings.target;
    this.#connection = settings.connection;
    this.#options = parseWriteOptions(settings.options);
  }

  /** Reads the frame to its end and writes each row. */
  async run(frame: DataFrame): Promise<WriteResult> {
    return asActivity(`a write to ${this.target}`, frame instanceof DataFrame ? frame.origin : undefined, async () => {
      checkFrame(frame);
      const connection = this.#connection;
      const lease = await connection.lease();
      try {
        const writeConcern = this.#writeConcern(lease, markIsAtStake(frame.origin));
        const hello = await connection.use(`write to ${this.target}`, ({ db }) => db.command({ hello: 1 }));
        const isRetryable =
          lease.client.options.retryWrites &&
          writeConcern?.w !== 0 &&
          (hello.setName !== undefined || hello.msg === 'isdbgrid');
        const channel = new WriteChannel(lease, {
          collection: this.target,
          ordered: true,
          writeConcern,
          isRetryable,
          logger: connection.logger,
        });
        return await new WriteRun(connection, this.target, channel, this.#options).write(frame);
      } finally {
        lease.release();
      }
    });
  }

  /** A write that an election rolls back after the mark has passed it would be lost for good. */
  #writeConcern({ db }: Lease, savesMark: boolean): WireWriteConcern | undefined {
    const { w = savesMark ? 'majority' : undefined, journal: j, wtimeoutMS: wtimeout } = db.writeConcern ?? {};
    const target = printable(this.target);
    if (savesMark && w === 0) {
      throw new ConfigError(
        `${target}: an unacknowledged write (w: 0) cannot back a mark, since nobody would know of a failure. Write with w "majority".`,
      );
    }
    if (savesMark && typeof w === 'number') {
      this.#connection.logger.warn(
        `${target} is written with w: ${w}, so an election can undo rows that the mark has passed. Write with w "majority".`,
      );
    }
    const given = Object.entries({ w, j, wtimeout }).filter(([, value]) => value !== undefined);
    return given.length > 0 ? Object.fromEntries(given) : undefined;
  }
}

function checkFrame(frame: unknown): void {
  if (frame instanceof DataFrame) return;
  const remedy =
    frame instanceof Promise
      ? 'Await it: writer.run(await reader.run()).'
      : 'Pass the result of reader.run(), or DataFrame.from(rows, schema).';
  throw new ConfigError(
    `DBWriter.run() takes a DataFrame, not ${frame instanceof Promise ? 'a promise' : show(frame)}. ${remedy}`,
  );
}
