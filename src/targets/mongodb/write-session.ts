import type { Document } from 'mongodb';
import type { CollectionInfo } from '../../mongodb/catalog.js';
import type { Connection, Lease } from '../../mongodb/connection.js';
import { ServerCode, serverCodeOf } from '../../mongodb/driver-errors.js';
import { LateWrites } from '../../mongodb/late-writes.js';
import { isRouter, shardingOf, type Sharding } from '../../mongodb/sharding.js';
import { Source } from '../../mongodb/source.js';
import { WriteChannel, type WireWriteConcern } from '../../mongodb/write-channel.js';
import type { Schema } from '../../schema/schema.js';
import { getOrAdd } from '../../support/objects.js';
import { mayHoldText } from '../id-types.js';
import type { WriteSettings } from './options.js';
import { WriteRun, type RowPlan } from './write-run.js';

const lateWrites = new WeakMap<Connection, LateWrites>();

/** The collection and its deployment, for the time of one write or repair. */
export class WriteSession {
  constructor(
    /** Reads the collection on the primary. */
    readonly stored: Source,
    readonly options: WriteSettings,
    readonly lease: Lease,
    private readonly hello: Document,
    readonly writeConcern: WireWriteConcern | undefined,
    readonly existing: CollectionInfo | undefined,
  ) {}

  async sharding(): Promise<Sharding | undefined> {
    const { connection, collection } = this.stored;
    return this.existing && isRouter(this.hello) ? shardingOf(connection, collection) : undefined;
  }

  /** `collection` may be a staging collection. */
  openRun(plan: RowPlan, collection: string = this.stored.collection): WriteRun {
    const { stored, lease, hello, writeConcern } = this;
    const { ordered = true } = this.options;
    const isAcknowledged = writeConcern?.w !== 0;
    const retriesWrites =
      lease.client.options.retryWrites && isAcknowledged && (hello.setName !== undefined || isRouter(hello));
    // Across shards each step depends on the answer to the last, and only a retryable write may change a shard key.
    const settings = plan.router
      ? { ordered: true, writeConcern: isAcknowledged ? writeConcern : { w: 1 }, retriesWrites: true }
      : { ordered, writeConcern, retriesWrites };
    const isDirect = isAcknowledged && !isRouter(hello);
    return new WriteRun({
      ...plan,
      // Without an answer there is nothing to time, and a router splits an ordered request wherever the shard changes.
      tuner: isDirect ? plan.tuner : undefined,
      stored: new Source(stored.connection, collection, stored.settings),
      target: stored.collection,
      channel: new WriteChannel(lease, {
        ...settings,
        collection,
        logger: stored.connection.logger,
        lateWrites: getOrAdd(lateWrites, stored.connection, () => new LateWrites()),
      }),
      ordered: settings.ordered,
      refusesKnownIds: isDirect,
      stopsAtRefusal: this.options.ordered === true && !plan.matching?.mirrored,
    });
  }

  /** Without the source's collation, an id that returns in another spelling would stand beside the row that was kept. */
  async createIfCollated(schema: Schema, collation: Document | undefined): Promise<void> {
    const { existing, writeConcern, options } = this;
    if (existing || !collation || !mayHoldText(schema, ['_id']) || options.onDelete === 'delete') return;
    const { connection, collection } = this.stored;
    const command = { create: collection, collation: { ...collation, version: undefined }, writeConcern };
    await connection
      .use(`create ${collection}`, ({ db }) => db.command(command, { ignoreUndefined: true }))
      // Another worker may have been quicker.
      .catch((error) => (serverCodeOf(error) === ServerCode.NamespaceExists ? undefined : Promise.reject(error)));
  }
}
