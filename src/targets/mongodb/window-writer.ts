import type { Document } from 'mongodb';
import type { DataFrame } from '../../batch/data-frame.js';
import { encodeRows } from '../../batch/reshape.js';
import type { RawDocuments } from '../../bson/documents.js';
import { keysOfDocuments } from '../../changes/ids.js';
import { describeCollection, indexesOf, type CollectionInfo } from '../../mongodb/catalog.js';
import type { Lease } from '../../mongodb/connection.js';
import { ServerCode, serverCodeOf } from '../../mongodb/driver-errors.js';
import type { Sharding } from '../../mongodb/sharding.js';
import type { Source } from '../../mongodb/source.js';
import type { WireWriteConcern } from '../../mongodb/write-channel.js';
import type { Schema } from '../../schema/schema.js';
import { untilAborted } from '../../support/abort.js';
import type { Log } from '../../support/logger.js';
import { beginChangeWrite, type ChangeWrite, type TargetFacts } from '../change-write.js';
import type { WriteResult } from '../options.js';
import { WindowIdRisks } from '../repeat-watch.js';
import { warningOnce } from '../warning-once.js';
import { mayHoldText } from '../id-risks.js';
import { mirroringFor } from './frame-checks.js';
import { mergeWatchFor } from './merge-watch.js';
import type { WriteSettings } from './options.js';
import { tunerFor } from './request-tuner.js';
import { removalsOf } from './removals.js';
import { requestsOf } from './requests.js';
import { ShardRouter } from './shard-router.js';
import { heldBack } from './spool.js';
import { checkOriginals } from './window-originals.js';
import { checkFollower } from './window-checks.js';
import type { RowPlan, WriteRun } from './write-run.js';

const NAMESPACE_EXISTS = 48;

/** The collection as it is when a window arrives. */
export interface Site {
  readonly lease: Lease;
  readonly existing: CollectionInfo | undefined;
  readonly sharding: Sharding | undefined;
  readonly writeConcern: WireWriteConcern | undefined;
  openRun(plan: RowPlan): WriteRun;
}

/** Writes the windows of a change mark to one collection. They come several times a second, so it asks little and warns once. */
export class WindowWriter {
  readonly logger: Log;
  private readonly idRisks = new WindowIdRisks();

  constructor(
    private readonly stored: Source,
    private readonly options: WriteSettings,
  ) {
    this.logger = warningOnce(stored.connection.logger);
  }

  async write(frame: DataFrame, site: Site): Promise<WriteResult> {
    const { stored, options } = this;
    const { signal, onProgress } = options;
    const { source, collation } = frame.changes!.window.facts;
    const { existing, sharding, lease } = site;
    await checkFollower(stored, existing, frame.schema, options, { source, collation });
    const change = (await beginChangeWrite(frame, options, this.factsOf(lease, existing)))!;

    await this.createIfCollated(site, frame.schema, collation);
    const isCollated = mayHoldText(frame.schema, ['_id']) && existing?.options?.collation !== undefined;
    const matching = mirroringFor(frame.schema, options);
    const watch = await this.idRisks.watch(frame, (origin) => mergeWatchFor(frame, origin, matching, undefined, false));
    const tuner = change.mayDelete || isCollated ? undefined : tunerFor(frame.schema, matching, options);
    const run = site.openRun({
      matching,
      tuner,
      signal,
      onProgress,
      router: sharding && (await ShardRouter.of(stored, sharding, matching)),
      expectsMatches: change.mayDelete && existing !== undefined,
      collated: isCollated ? stored : undefined,
      afterRequest: watch && ((request, hasMatched) => watch.note(request, stored, hasMatched)),
    });
    const encoded = untilAborted(requestsOf(frame, { ...options, keepsNullId: true }, tuner), signal);
    const requests = checkOriginals(encoded, frame, options, stored.collection, this.logger);
    try {
      await this.apply(run, requests, change, site, isCollated);
    } finally {
      await watch?.report(stored.collection, this.logger);
    }
    const filled =
      run.result.rows > 0 && (existing ?? (await describeCollection(stored.connection, stored.collection)));
    if (filled) change.noteFilled(identityOf(filled, lease));
    else if (run.result.deleted) await change.noteShrunk();
    return run.result;
  }

  factsOf(lease: Lease, existing: CollectionInfo | undefined): TargetFacts {
    const { stored } = this;
    const hasRows = async (): Promise<boolean> =>
      (await stored.first({ filter: {}, projection: { _id: 1 } })) !== undefined;
    return {
      name: stored.collection,
      place: placeOf(lease),
      identity: existing && identityOf(existing, lease),
      hasRows,
      isKnownEmpty: () =>
        hasRows().then(
          (has) => !has,
          // A user who may only write.
          (error) => (serverCodeOf(error) === ServerCode.Unauthorized ? false : Promise.reject(error)),
        ),
    };
  }

  /** The deletes are known only after the rows, and go before them wherever the order can matter. */
  private async apply(
    run: WriteRun,
    requests: AsyncIterable<RawDocuments>,
    change: ChangeWrite,
    { existing, sharding }: Site,
    isCollated: boolean,
  ): Promise<void> {
    const { stored } = this;
    const { onDelete } = this.options;
    const removes = change.mayDelete && existing !== undefined && onDelete !== 'ignore';
    let owesDeletes = change.mayDelete;
    const remove = async (): Promise<void> => {
      if (!owesDeletes) return;
      owesDeletes = false;
      const ids = await change.deletes();
      if (!removes) return;
      const keys = keysOfDocuments(encodeRows(ids.storable(), new Array(ids.numRows).keys()));
      await run.remove(removalsOf(keys, onDelete === 'mark', sharding && stored));
    };
    const mayWait = async (): Promise<boolean> => {
      if (isCollated || !existing!.options) return false;
      // None are listed for a user who may not see them.
      const indexes = await indexesOf(stored);
      return indexes.length > 0 && !indexes.some(({ unique, clustered }) => unique && !clustered);
    };
    await run.write(removes ? heldBack(requests, stored.collection, remove, mayWait) : requests);
    await remove();
  }

  /** Without the source's collation, an id that returns in another spelling would stand beside the row that was kept. */
  async createIfCollated(
    { existing, writeConcern }: Site,
    schema: Schema,
    collation: Document | undefined,
  ): Promise<void> {
    if (existing || !collation || !mayHoldText(schema, ['_id']) || this.options.onDelete === 'delete') return;
    const { connection, collection } = this.stored;
    const command = { create: collection, collation: { ...collation, version: undefined }, writeConcern };
    await connection
      .use(`create ${collection}`, ({ db }) => db.command(command, { ignoreUndefined: true }))
      // Another worker may have been quicker.
      .catch((error) => (serverCodeOf(error) === NAMESPACE_EXISTS ? undefined : Promise.reject(error)));
  }
}

/** A user who may list only names sees no UUID. */
function identityOf({ info, name }: CollectionInfo, lease: Lease): string {
  return String(info?.uuid ?? `${placeOf(lease)}.${name}`);
}

function placeOf({ client, db }: Lease): string {
  const { srvHost, hosts } = client.options;
  return `${srvHost ?? hosts.map(String).sort()}/${db.databaseName}`;
}
