import { ReadPreference } from 'mongodb';
import { checkFrame, DataFrame } from '../../batch/data-frame.js';
import type { RawDocuments } from '../../bson/documents.js';
import { asActivity } from '../../block/activity.js';
import { isInPartition, markIsAtStake } from '../../block/scope.js';
import { describeCollection, type CollectionInfo } from '../../mongodb/catalog.js';
import { isCollectionName, isConnection, type Connection, type Lease } from '../../mongodb/connection.js';
import { shardingOf } from '../../mongodb/sharding.js';
import { Source } from '../../mongodb/source.js';
import { WriteChannel } from '../../mongodb/write-channel.js';
import { untilAborted } from '../../support/abort.js';
import { ConfigError, WriteError } from '../../support/errors.js';
import { schemeOf } from '../../support/files.js';
import { is, Mandatory, Optional, parseOptions } from '../../support/options.js';
import { printable, quote } from '../../support/text.js';
import { matchingFor, warnIfIdBecameText, warnIfOnlyWindow } from './frame-checks.js';
import { foldsIds, idRiskOf } from './id-risks.js';
import { MergeWatch } from './merge-watch.js';
import { parseWriteOptions, type WriteOptions, type WriteResult, type WriteSettings } from './options.js';
import { isReadFrom, originOf, refuseMissingSource, type Origin } from '../origin.js';
import { Overwrite } from './overwrite.js';
import { choosesFields, keepingFields } from './own-source.js';
import { requestsOf } from './requests.js';
import { ShardRouter } from './shard-router.js';
import { isById } from './statements.js';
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
    if (schemeOf(settings.target) !== undefined) {
      throw new ConfigError(
        `DBWriter: the target ${quote(settings.target)} is a URL. Give the name of a collection, and name its server in connection.`,
      );
    }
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
    const stored = this.#onPrimary(target);
    const [hello, existing] = await Promise.all([stored.command({ hello: 1 }), describeCollection(connection, target)]);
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
    const overwrites = ifExists === 'overwrite' || ifExists === 'replace_entire_collection';
    const matching = existing?.type === 'timeseries' ? undefined : matchingFor(frame, options);
    const [origin, sharding] = await Promise.all([
      frame.provenance && (matching || overwrites) ? originOf(frame.provenance) : undefined,
      isRouter && existing && (matching || overwrites) ? shardingOf(connection, target) : undefined,
    ]);
    const watch =
      origin && matching && isById(matching) ? await mergeWatchFor(frame, origin, existing, overwrites) : undefined;
    const send = async (
      collection: string,
      requests: AsyncIterable<RawDocuments>,
      plan: Pick<WritePlan, 'matching' | 'router' | 'signal' | 'onProgress'>,
    ): Promise<WriteResult> => {
      // Across shards each step depends on the answer to the last, and only a retryable write may change a shard key.
      const settings = plan.router
        ? { ordered: true, writeConcern: isAcknowledged ? writeConcern : { w: 1 }, isRetryable: true }
        : { ordered, writeConcern, isRetryable };
      const watched = plan.matching && watch;
      try {
        return await new WriteRun({
          ...plan,
          connection,
          target,
          channel: new WriteChannel(lease, { ...settings, collection, logger }),
          ordered: settings.ordered,
          refusesKnownIds: isAcknowledged && !isRouter,
          afterRequest:
            watched && ((request, hasMatched) => watched.note(request, this.#onPrimary(collection), hasMatched)),
        }).write(requests);
      } finally {
        watched?.report(target, logger);
      }
    };
    const requests = untilAborted(requestsOf(frame, options), signal);
    if (!overwrites) {
      const router = sharding && matching && (await ShardRouter.of(stored, sharding, matching));
      const mayStrip =
        origin && matching && existing && !choosesFields(origin) && (await isReadFrom(origin, stored, existing));
      const checked = mayStrip ? keepingFields(requests, origin, stored, matching, options) : requests;
      return send(target, checked, { matching, router, signal, onProgress });
    }

    if (!isAcknowledged)
      throw new ConfigError(
        `${printable(target)}: an overwrite must know that its rows have arrived before it drops the old ones. Write with w 1 or more.`,
      );
    if (origin) await refuseMissingSource(origin, target);
    warnIfOnlyWindow(frame, target, logger);
    return new Overwrite({
      connection,
      target,
      existing,
      isSharded: sharding !== undefined,
      isStrict: lease.client.options.serverApi?.strict === true,
      writeConcern,
      signal,
      fill: async (staging) => {
        // No row has a match in an empty collection, so without upserts all would be skipped.
        const plan = { matching: matching && { ...matching, upsert: true }, signal, onProgress };
        const result = await send(staging, requests, plan);
        // The source may have been dropped since the check above.
        if (origin && result.rows === 0) await refuseMissingSource(await originOf(origin), target);
        return result;
      },
      copyBack: (staged) =>
        send(target, staged.replies({ filter: {}, batchSize: options.maxBatchSize }), { matching: undefined }),
    }).run();
  }

  #onPrimary(collection: string): Source {
    const { signal } = this.#options;
    return new Source(this.#connection, collection, {
      readPreference: ReadPreference.primary,
      readConcern: 'local',
      signal,
    });
  }

  #refusal(fault: string): WriteError {
    return new WriteError(`${printable(this.target)} ${fault}.`, { target: this.target, written: 0 });
  }
}

async function mergeWatchFor(
  { schema, window, origin: scope }: DataFrame,
  origin: Origin,
  existing: CollectionInfo | undefined,
  overwrites: boolean,
): Promise<MergeWatch | undefined> {
  const [repeats, folds] = [await idRiskOf(origin, schema), foldsIds(origin, existing, schema)];
  const isPart = !overwrites && (window.lower !== undefined || isInPartition(scope));
  return repeats || folds ? new MergeWatch({ repeats, folds, isPart }) : undefined;
}
