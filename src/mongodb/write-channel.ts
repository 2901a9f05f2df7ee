import { setTimeout } from 'node:timers/promises';
import { Long, type ClientSession, type Document } from 'mongodb';
import type { Log } from '../support/logger.js';
import { printable } from '../support/text.js';
import type { Lease } from './connection.js';
import { documentSequence } from './document-sequence.js';
import {
  findsNoServer,
  hasTransientLabel,
  isRetryable,
  isTransientCode,
  isUnanswered,
  ServerCode,
  serverCodeOf,
} from './driver-errors.js';
import type { LateWrites } from './late-writes.js';
import { watchingReplication, type WireWriteConcern } from './replication-watch.js';

export type { WireWriteConcern };

export interface WriteFault {
  readonly index?: number;
  readonly code: number;
  readonly errmsg: string;
  readonly errInfo?: Document;
  /** Of a duplicate key. */
  readonly keyValue?: Document;
}

export interface WriteReply {
  /** Missing for an unacknowledged write. */
  readonly n?: number;
  readonly upserted?: readonly { readonly index: number }[];
  readonly writeErrors?: readonly WriteFault[];
  readonly writeConcernError?: WriteFault;
}

interface ChannelSettings {
  readonly collection: string;
  readonly ordered: boolean;
  readonly writeConcern: WireWriteConcern | undefined;
  /** Whether the deployment can tell a repeated request from a new one. */
  readonly retriesWrites: boolean;
  readonly logger: Log;
  readonly lateWrites: LateWrites;
}

const RETRY_DELAYS_MS = [0, 500, 2000];

const SEQUENCES = { insert: 'documents', update: 'updates', delete: 'deletes' } as const;

export type WriteKind = keyof typeof SEQUENCES;

/** Sends writes that are BSON already. */
export class WriteChannel {
  constructor(
    private readonly lease: Lease,
    private readonly settings: ChannelSettings,
  ) {}

  /** The fields that get a command an answer, also under `w: 0`. */
  get acknowledged(): Document {
    return this.settings.writeConcern?.w === 0 ? { writeConcern: { w: 1 } } : {};
  }

  /**
   * A request that breaks off is sent again under the same transaction number, so the server applies and counts it once.
   * `fields` go into the command, over the channel's own.
   */
  async send(kind: WriteKind, bytes: Uint8Array, fields?: Document): Promise<WriteReply> {
    const { lease } = this;
    const { retriesWrites, lateWrites, collection } = this.settings;
    if (!retriesWrites) return this.sendOnce(kind, bytes, fields);
    if (!lateWrites.isEmpty) await this.retrying(() => lateWrites.fence(lease).then(() => ({})));

    const command = { ...this.commandFor(kind, bytes), ...fields };
    const session = lease.client.startSession({ causalConsistency: false });
    let mayLandLate = false;
    try {
      command.txnNumber = Long.fromNumber(++session.serverSession.txnNumber);
      return await this.retrying(async () => {
        try {
          const reply = await this.attempt(command, session);
          // A router reports so that it has lost a shard.
          mayLandLate ||= reply.writeErrors?.some(({ code }) => isTransientCode(code)) ?? false;
          return reply;
        } catch (error) {
          mayLandLate ||= isRetryable(error) || isUnanswered(error);
          throw error;
        }
      });
    } finally {
      if (mayLandLate) lateWrites.add(collection, session);
      await session.endSession();
      // If this fails, the next write tries again before it sends anything.
      if (mayLandLate) await lateWrites.fence(lease).catch(() => {});
    }
  }

  /** For a request that can have no transaction number. */
  async sendOnce(kind: WriteKind, bytes: Uint8Array, fields?: Document): Promise<WriteReply> {
    const { collection, logger } = this.settings;
    try {
      return await this.attempt({ ...this.commandFor(kind, bytes), ...fields });
    } catch (error) {
      if (kind !== 'insert' && isUnanswered(error)) {
        logger.warn(
          `${printable(collection)}: a request got no answer, and may yet be applied over newer rows. Only a retryable write, which needs a replica set and retryWrites, can be called off. Verify the copy later.`,
          'commitUnconfirmed',
          { target: collection },
        );
      }
      throw error;
    }
  }

  private commandFor(kind: WriteKind, bytes: Uint8Array): Document {
    const { collection, ordered, writeConcern, logger } = this.settings;
    return {
      [kind]: collection,
      [SEQUENCES[kind]]: documentSequence(this.lease.client, SEQUENCES[kind], bytes, logger),
      ordered,
      ...(writeConcern && { writeConcern }),
    };
  }

  private async retrying(attempt: () => Promise<WriteReply>): Promise<WriteReply> {
    const { collection, logger } = this.settings;
    for (const delay of RETRY_DELAYS_MS) {
      try {
        const reply = await attempt();
        const faults = [reply.writeConcernError, ...(reply.writeErrors ?? [])];
        if (![reply, ...faults].some(hasTransientLabel) && !faults.some((fault) => isTransientCode(fault?.code)))
          return reply;
      } catch (error) {
        if (!isRetryable(error) && !findsNoServer(error)) throw error;
      }
      logger.info(`A write to ${collection} was interrupted, and is sent again.`);
      await setTimeout(delay);
    }
    return attempt();
  }

  private async attempt(command: Document, session?: ClientSession): Promise<WriteReply> {
    try {
      const { db } = this.lease;
      return await watchingReplication(db, this.settings.writeConcern, (signal) =>
        db.command(command, { session, signal }),
      );
    } catch (error) {
      // The driver throws for a write concern that was not met, but the reply still has the counts.
      const reply = (error as { result?: WriteReply }).result;
      if (reply?.writeConcernError) return reply;
      // A router fails the whole command if a row that moves to another shard is refused there.
      const code = serverCodeOf(error);
      if (code === ServerCode.DuplicateKey || code === ServerCode.DocumentValidationFailure) {
        const { message: errmsg, errInfo, keyValue } = error as Error & WriteFault;
        return { n: 0, writeErrors: [{ index: 0, code, errmsg, errInfo, keyValue }] };
      }
      throw error;
    }
  }
}
