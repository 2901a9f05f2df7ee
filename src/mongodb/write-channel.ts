import { setTimeout } from 'node:timers/promises';
import { Long, type ClientSession, type Document } from 'mongodb';
import type { Log } from '../support/logger.js';
import type { Lease } from './connection.js';
import { documentSequence } from './document-sequence.js';
import { findsNoServer, hasTransientLabel, isRetryable, isTransientCode } from './driver-errors.js';
import { watchingReplication, type WireWriteConcern } from './replication-watch.js';

export type { WireWriteConcern };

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

interface ChannelSettings {
  readonly collection: string;
  readonly ordered: boolean;
  readonly writeConcern: WireWriteConcern | undefined;
  /** Whether the deployment can tell a repeated request from a new one. */
  readonly retriesWrites: boolean;
  readonly logger: Log;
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

  /** A request that breaks off is sent again under the same transaction number, so the server applies and counts it once. */
  async send(kind: WriteKind, bytes: Uint8Array): Promise<WriteReply> {
    const command = this.commandFor(kind, bytes);
    if (!this.settings.retriesWrites) return this.attempt(command);

    const session = this.lease.client.startSession({ causalConsistency: false });
    try {
      command.txnNumber = Long.fromNumber(++session.serverSession.txnNumber);
      return await this.retrying(() => this.attempt(command, session));
    } finally {
      await session.endSession();
    }
  }

  /** For idempotent statements on many documents, which the server allows no transaction number. */
  async sendRepeatable(kind: WriteKind, bytes: Uint8Array): Promise<WriteReply> {
    const command = this.commandFor(kind, bytes);
    let n = 0;
    const attempt = async (): Promise<WriteReply> => {
      const reply = await this.attempt(command);
      return { ...reply, n: (n += reply.n ?? 0) };
    };
    return this.settings.retriesWrites ? this.retrying(attempt) : attempt();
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
      throw error;
    }
  }
}
