import { setTimeout } from 'node:timers/promises';
import { Long, type ClientSession, type Document } from 'mongodb';
import type { Logger } from '../support/logger.js';
import type { Lease } from './connection.js';
import { documentSequence } from './document-sequence.js';
import { findsNoServer, invitesRetry, isTransient, isTransientCode } from './driver-errors.js';
import { watchingReplication } from './replication-watch.js';

export interface WireWriteConcern {
  readonly w?: number | string;
  readonly j?: boolean;
  readonly wtimeout?: number;
}

export interface WriteFault {
  readonly index?: number;
  readonly code: number;
  readonly errmsg: string;
  readonly errInfo?: Document;
}

export interface WriteReply {
  /** Missing for an unacknowledged write. */
  readonly n?: number;
  readonly upserted?: readonly unknown[];
  readonly writeErrors?: readonly WriteFault[];
  readonly writeConcernError?: WriteFault;
}

export interface ChannelSettings {
  readonly collection: string;
  readonly ordered: boolean;
  readonly writeConcern: WireWriteConcern | undefined;
  /** Whether the deployment can tell a repeated request from a new one. */
  readonly isRetryable: boolean;
  readonly logger: Logger;
}

const RETRY_DELAYS_MS = [0, 500, 2000];

/** Sends inserts and updates that are BSON already. */
export class WriteChannel {
  constructor(
    private readonly lease: Lease,
    private readonly settings: ChannelSettings,
  ) {}

  /** A request that breaks off is sent again under the same number, so the server applies and counts it once. */
  async send(kind: 'insert' | 'update', bytes: Uint8Array): Promise<WriteReply> {
    const { client } = this.lease;
    const { collection, ordered, writeConcern, isRetryable, logger } = this.settings;
    const name = kind === 'insert' ? 'documents' : 'updates';
    const command: Document = {
      [kind]: collection,
      [name]: documentSequence(client, name, bytes, logger),
      ordered,
      ...(writeConcern && { writeConcern }),
    };
    if (!isRetryable) return this.attempt(command);

    const session = client.startSession({ causalConsistency: false });
    try {
      command.txnNumber = Long.fromNumber(++session.serverSession.txnNumber);
      for (const delay of RETRY_DELAYS_MS) {
        try {
          const reply = await this.attempt(command, session);
          const faults = [reply.writeConcernError, ...(reply.writeErrors ?? [])];
          if (![reply, ...faults].some(invitesRetry) && !faults.some((fault) => isTransientCode(fault?.code)))
            return reply;
        } catch (error) {
          if (!isTransient(error) && !findsNoServer(error)) throw error;
        }
        logger.info?.(`A write to ${collection} was interrupted, and is sent again.`);
        await setTimeout(delay);
      }
      return await this.attempt(command, session);
    } finally {
      await session.endSession();
    }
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
      throw error;
    }
  }
}
