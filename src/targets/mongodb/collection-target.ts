import { ReadPreference, type Document } from 'mongodb';
import type { DataFrame } from '../../batch/data-frame.js';
import { markIsAtStake, type Scope } from '../../block/scope.js';
import type { RawDocuments } from '../../bson/documents.js';
import { describeCollection, type CollectionInfo } from '../../mongodb/catalog.js';
import { isCollectionName, type Connection, type Lease } from '../../mongodb/connection.js';
import { isRouter, shardingOf } from '../../mongodb/sharding.js';
import { Source } from '../../mongodb/source.js';
import { WriteChannel, type WireWriteConcern } from '../../mongodb/write-channel.js';
import type { Schema } from '../../schema/schema.js';
import { untilAborted } from '../../support/abort.js';
import { ConfigError, WriteError } from '../../support/errors.js';
import type { Log } from '../../support/logger.js';
import { printable, show } from '../../support/text.js';
import { checkChangeRules, type TargetFacts } from '../change-write.js';
import type { Comparer, ComparisonTerms } from '../comparison.js';
import { checkIfExists, existsAlready, overwrites, warnIfOnlyWindow } from '../if-exists.js';
import type { WriteResult } from '../options.js';
import { isReadFrom, originOf, refuseMissingSource } from '../origin.js';
import type { ReadFrom, Target } from '../target.js';
import { CollectionComparer } from './compare/comparer.js';
import { checkIdFields, matchingFor, warnIfIdBecameText } from './frame-checks.js';
import { hasStoredIds } from '../id-risks.js';
import { mergeWatchFor } from './merge-watch.js';
import { parseWriteOptions, USUAL_BATCH_SIZE, type WriteSettings } from './options.js';
import { Overwrite } from './overwrite.js';
import { choosesFields, OwnSourceGuard } from './own-source.js';
import { hasNoOrder, tunerFor } from './request-tuner.js';
import { checkPrivileges, type NeededPrivilege } from './privileges.js';
import { requestsOf } from './requests.js';
import { ShardRouter } from './shard-router.js';
import type { Matching } from './statements.js';
import { checkFollower } from './window-checks.js';
import { WindowWriter, type Site } from './window-writer.js';
import { resolveWriteConcern } from './write-concern.js';
import { WriteRun, type RowPlan } from './write-run.js';

/** The way that requests take. The collection may be a staging one. */
interface Route {
  readonly lease: Lease;
  readonly hello: Document;
  readonly writeConcern: WireWriteConcern | undefined;
  readonly collection: string;
}

/** A collection. The frame's schema decides each BSON type. */
export class CollectionTarget implements Target<WriteResult> {
  readonly #connection: Connection;
  readonly #options: WriteSettings;
  readonly #windows: WindowWriter;
  /** What kind of deployment this is, as of the last write. */
  #hello: Document | undefined;

  constructor(
    connection: Connection,
    readonly name: string,
    options: unknown,
  ) {
    if (!isCollectionName.test(name))
      throw new ConfigError(`DBWriter: target must be ${isCollectionName.expected}, not ${show(name)}.`);
    this.#connection = connection;
    this.#options = parseWriteOptions(options);
    this.#windows = new WindowWriter(this.#onPrimary(name), this.#options);
  }

  async check(schema: Schema, from?: ReadFrom, followsChanges: boolean = false): Promise<{ exists: boolean }> {
    const [{ name: target }, connection, options] = [this, this.#connection, this.#options];
    if (followsChanges) checkChangeRules(options, target, schema);
    const lease = await connection.lease();
    try {
      const writeConcern = this.#writeConcern(lease);
      const existing = await describeCollection(connection, target);
      if (existing && options.ifExists === 'ignore') return { exists: true };
      this.#checkExisting(existing);
      if (followsChanges) {
        const read = from && (await describeCollection(from.source.connection, from.source.collection));
        const source = read && { source: from.source, collation: read.options?.collation };
        await checkFollower(this.#onPrimary(target), existing, schema, options, source);
      }
      const matching = this.#matchingFor(schema, existing);
      if (overwrites(options.ifExists)) await this.#checkOverwrite(writeConcern, from);
      if (matching) checkIdFields(schema, options, target);
      await checkPrivileges(connection, target, this.#needs(matching, followsChanges));
      return { exists: existing !== undefined };
    } finally {
      lease.release();
    }
  }

  async describe(): Promise<TargetFacts> {
    const lease = await this.#connection.lease();
    try {
      return this.#windows.factsOf(lease, await describeCollection(this.#connection, this.name));
    } finally {
      lease.release();
    }
  }

  async write(frame: DataFrame): Promise<WriteResult> {
    this.#options.signal?.throwIfAborted();
    const lease = await this.#connection.lease();
    try {
      return await (frame.changes ? this.#writeWindow(frame, lease) : this.#write(frame, lease));
    } finally {
      lease.release();
      warnIfIdBecameText(frame, this.name, frame.changes ? this.#windows.logger : this.#connection.logger);
    }
  }

  comparer(terms: ComparisonTerms): Comparer {
    const stored = this.#onPrimary(this.name, terms.signal);
    return new CollectionComparer(stored, this.#options, terms, async ({ schema }, work) => {
      const lease = await this.#connection.lease();
      try {
        const site = await this.#siteFor(lease, this.#writeConcern(lease));
        this.#refuseView(site.existing);
        if (terms.followsChanges) await this.#windows.createIfCollated(site, schema, terms.collation);
        await work(site);
      } finally {
        lease.release();
      }
    });
  }

  async #writeWindow(frame: DataFrame, lease: Lease): Promise<WriteResult> {
    checkChangeRules(this.#options, this.name, frame.schema);
    const site = await this.#siteFor(lease, this.#writeConcern(lease, frame.origin, this.#windows.logger));
    this.#checkExisting(site.existing);
    return this.#windows.write(frame, site);
  }

  async #siteFor(lease: Lease, writeConcern: WireWriteConcern | undefined): Promise<Site> {
    const [{ name: target }, connection] = [this, this.#connection];
    const [hello, existing] = await Promise.all([
      this.#hello ?? this.#onPrimary(target).command({ hello: 1 }),
      describeCollection(connection, target),
    ]);
    this.#hello = hello;
    return {
      lease,
      existing,
      sharding: existing && isRouter(hello) ? await shardingOf(connection, target) : undefined,
      writeConcern,
      openRun: (plan) => this.#openRun({ lease, hello, writeConcern, collection: target }, plan),
    };
  }

  async #write(frame: DataFrame, lease: Lease): Promise<WriteResult> {
    const [{ name: target }, connection, options] = [this, this.#connection, this.#options];
    const { logger } = connection;
    const { ifExists, signal, onProgress } = options;
    const writeConcern = this.#writeConcern(lease, frame.origin);
    const stored = this.#onPrimary(target);
    const [hello, existing] = await Promise.all([stored.command({ hello: 1 }), describeCollection(connection, target)]);
    checkIfExists(ifExists, frame, target);
    if (existing && ifExists === 'ignore') return { rows: 0, inserted: 0, updated: 0, skipped: 0 };
    this.#checkExisting(existing);

    const isOverwrite = overwrites(ifExists);
    const matching = this.#matchingFor(frame.schema, existing);
    const [origin, sharding] = await Promise.all([
      frame.provenance && originOf(frame.provenance),
      isRouter(hello) && existing && (matching || isOverwrite) ? shardingOf(connection, target) : undefined,
    ]);
    const watch = origin && matching && (await mergeWatchFor(frame, origin, matching, existing, isOverwrite));
    const send = async (
      collection: string,
      requests: AsyncIterable<RawDocuments>,
      plan: RowPlan,
    ): Promise<WriteResult> => {
      const watched = plan.matching && watch;
      try {
        return await this.#openRun(
          { lease, hello, writeConcern, collection },
          {
            ...plan,
            afterRequest:
              watched && ((request, hasMatched) => watched.note(request, this.#onPrimary(collection), hasMatched)),
          },
        ).write(requests);
      } finally {
        await watched?.report(target, logger);
      }
    };
    const keepsNullId = origin !== undefined && hasStoredIds(origin);
    const tuner = origin && hasNoOrder(origin) ? tunerFor(frame.schema, matching, options) : undefined;
    const requests = untilAborted(requestsOf(frame, { ...options, keepsNullId }, tuner), signal);
    if (!isOverwrite) {
      const router = sharding && matching && (await ShardRouter.of(stored, sharding, matching));
      const mayHarm = origin && existing && !choosesFields(origin) && (await isReadFrom(origin, stored, existing));
      const checked = mayHarm ? new OwnSourceGuard(origin, stored, options).check(requests, matching) : requests;
      return send(target, checked, { matching, router, tuner, signal, onProgress });
    }

    await this.#checkOverwrite(writeConcern, origin);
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
        const plan = { matching: matching && { ...matching, upsert: true }, tuner, signal, onProgress };
        const result = await send(staging, requests, plan);
        // The source may have been dropped since the check above.
        if (origin && result.rows === 0) await refuseMissingSource(origin, target);
        return result;
      },
      copyBack: (staged) =>
        send(target, staged.replies({ filter: {}, batchSize: options.maxBatchSize ?? USUAL_BATCH_SIZE }), {
          matching: undefined,
        }),
    }).run();
  }

  #openRun({ lease, hello, writeConcern, collection }: Route, plan: RowPlan): WriteRun {
    const [{ name: target }, connection, { ordered = true }] = [this, this.#connection, this.#options];
    const isAcknowledged = writeConcern?.w !== 0;
    const isRetryable =
      lease.client.options.retryWrites && isAcknowledged && (hello.setName !== undefined || isRouter(hello));
    // Across shards each step depends on the answer to the last, and only a retryable write may change a shard key.
    const settings = plan.router
      ? { ordered: true, writeConcern: isAcknowledged ? writeConcern : { w: 1 }, isRetryable: true }
      : { ordered, writeConcern, isRetryable };
    const isDirect = isAcknowledged && !isRouter(hello);
    return new WriteRun({
      ...plan,
      // Without an answer there is nothing to time, and a router splits an ordered request wherever the shard changes.
      tuner: isDirect ? plan.tuner : undefined,
      stored: this.#onPrimary(collection),
      target,
      channel: new WriteChannel(lease, { ...settings, collection, logger: connection.logger }),
      ordered: settings.ordered,
      refusesKnownIds: isDirect,
    });
  }

  #matchingFor(schema: Schema, existing: CollectionInfo | undefined): Matching | undefined {
    return existing?.type === 'timeseries' ? undefined : matchingFor(schema, this.#options);
  }

  #writeConcern({ db }: Lease, origin?: Scope, logger: Log = this.#connection.logger): WireWriteConcern | undefined {
    const occasion = { target: this.name, savesMark: markIsAtStake(origin), logger };
    return resolveWriteConcern(this.#options.writeConcern, db, occasion);
  }

  async #checkOverwrite(writeConcern: WireWriteConcern | undefined, from: ReadFrom | undefined): Promise<void> {
    if (writeConcern?.w === 0)
      throw new ConfigError(
        `${printable(this.name)}: an overwrite must know that its rows have arrived before it drops the old ones. Write with w 1 or more.`,
      );
    if (from) await refuseMissingSource(from, this.name);
  }

  #needs(matching: Matching | undefined, followsChanges: boolean): NeededPrivilege[] {
    if (overwrites(this.#options.ifExists)) return [{ action: 'insert' }, { action: 'dropCollection' }];
    const actions = !matching ? ['insert'] : matching.upsert ? ['insert', 'update'] : ['update'];
    if (followsChanges && this.#options.onDelete === 'delete') actions.push('remove');
    return actions.map((action) => ({ action, collection: this.name }));
  }

  #onPrimary(collection: string, signal: AbortSignal | undefined = this.#options.signal): Source {
    return new Source(this.#connection, collection, {
      readPreference: ReadPreference.primary,
      readConcern: 'local',
      signal,
    });
  }

  #checkExisting(existing: CollectionInfo | undefined): void {
    const [{ name: target }, { ifExists }] = [this, this.#options];
    if (existing && ifExists === 'error') throw existsAlready(target);
    if (ifExists !== 'ignore') this.#refuseView(existing);
  }

  #refuseView(existing: CollectionInfo | undefined): void {
    const { name: target } = this;
    if (existing?.type === 'view')
      throw new WriteError(`${printable(target)} is a view. Write to a collection.`, { target, written: 0 });
  }
}
