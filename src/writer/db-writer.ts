import { checkFrame, DataFrame } from '../batch/data-frame.js';
import type { RawDocuments } from '../bson/documents.js';
import { asActivity, isInPartition, markIsAtStake } from '../hwm/scope.js';
import { describeCollection, isSharded } from '../mongodb/catalog.js';
import { isCollectionName, isConnection, type Connection, type Lease } from '../mongodb/connection.js';
import { WriteChannel } from '../mongodb/write-channel.js';
import { untilAborted } from '../support/abort.js';
import { ConfigError, WriteError } from '../support/errors.js';
import { is, Mandatory, Optional, parseOptions } from '../support/options.js';
import { printable } from '../support/text.js';
import { matchingFor, warnIfIdBecameText, warnIfOnlyWindow } from './frame-checks.js';
import { parseWriteOptions, type WriteOptions, type WriteResult, type WriteSettings } from './options.js';
import { Overwrite } from './overwrite.js';
import { requestsOf } from './requests.js';
import { resolveWriteConcern } from './write-concern.js';
import { WriteRun, type WritePlan } from './write-run.js';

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
  readonly #options: WriteSettings;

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
      checkFrame(frame, 'DBWriter.run()');
      this.#options.signal?.throwIfAborted();
      const lease = await this.#connection.lease();
      try {
        return await this.#write(frame, lease);
      } finally {
        lease.release();
        warnIfIdBecameText(frame, this.target, this.#connection.logger);
      }
    });
  }

  async #write(frame: DataFrame, lease: Lease): Promise<WriteResult> {
    const [{ target }, connection, options] = [this, this.#connection, this.#options];
    const { logger } = connection;
    const { ifExists, ordered, signal, onProgress } = options;
    const writeConcern = resolveWriteConcern(options.writeConcern, lease.db, {
      target,
      savesMark: markIsAtStake(frame.origin),
      logger,
    });
    const [hello, existing] = await Promise.all([
      connection.use(`write to ${target}`, ({ db }) => db.command({ hello: 1 })),
      describeCollection(connection, target),
    ]);
    if (ifExists !== 'append' && isInPartition(frame.origin)) {
      throw new ConfigError(
        `${printable(target)}: a handler sees one partition, so ifExists "${ifExists}" would act on the rows of the others. Append, and prepare the target before the run.`,
      );
    }
    if (existing && ifExists === 'ignore') return { rows: 0, inserted: 0, updated: 0, skipped: 0 };
    if (existing && ifExists === 'error')
      throw this.#refusal('exists, and ifExists is "error". Drop it, or choose "append" or "overwrite"');
    if (existing?.type === 'view') throw this.#refusal('is a view. Write to a collection');

    const [isRouter, isAcknowledged] = [hello.msg === 'isdbgrid', writeConcern?.w !== 0];
    const isRetryable = lease.client.options.retryWrites && isAcknowledged && (hello.setName !== undefined || isRouter);
    const send = (
      collection: string,
      requests: AsyncIterable<RawDocuments>,
      plan: Pick<WritePlan, 'matching' | 'signal' | 'onProgress'>,
    ): Promise<WriteResult> => {
      const channel = new WriteChannel(lease, { collection, ordered, writeConcern, isRetryable, logger });
      return new WriteRun({
        ...plan,
        connection,
        target,
        channel,
        ordered,
        refusesKnownIds: isAcknowledged && !isRouter,
      }).write(requests);
    };
    const matching = existing?.type === 'timeseries' ? undefined : matchingFor(frame, options);
    const requests = untilAborted(requestsOf(frame, options), signal);
    if (ifExists !== 'overwrite' && ifExists !== 'replace_entire_collection')
      return send(target, requests, { matching, signal, onProgress });

    if (!isAcknowledged)
      throw new ConfigError(
        `${printable(target)}: an overwrite must know that its rows have arrived before it drops the old ones. Write with w 1 or more.`,
      );
    warnIfOnlyWindow(frame, target, logger);
    return new Overwrite({
      connection,
      target,
      existing,
      isSharded: isRouter && existing !== undefined && (await isSharded(connection, target)),
      writeConcern,
      signal,
      // No row has a match in an empty collection, so without upserts all would be skipped.
      fill: (staging) =>
        send(staging, requests, { matching: matching && { ...matching, upsert: true }, signal, onProgress }),
      copyBack: (staged) =>
        send(target, staged.replies({ filter: {}, batchSize: options.maxBatchSize }), { matching: undefined }),
    }).run();
  }

  #refusal(fault: string): WriteError {
    return new WriteError(`${printable(this.target)} ${fault}.`, { target: this.target, written: 0 });
  }
}
