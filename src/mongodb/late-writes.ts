import type { ClientSession, ServerSessionId } from 'mongodb';
import type { Lease } from './connection.js';
import { isRetryable, serverCodeOf } from './driver-errors.js';

interface Unanswered {
  readonly collection: string;
  readonly id: ServerSessionId;
  txnNumber: number;
}

/**
 * The requests of one connection that may still be on their way. Sending one again does not disarm it: the server
 * remembers only the statements that changed something. It refuses all of it once its session has a later transaction.
 */
export class LateWrites {
  private readonly unanswered = new Set<Unanswered>();

  get isEmpty(): boolean {
    return this.unanswered.size === 0;
  }

  add(collection: string, { serverSession }: ClientSession): void {
    this.unanswered.add({ collection, id: serverSession.id, txnNumber: serverSession.txnNumber });
    // Keeps the driver from using the session again.
    serverSession.isDirty = true;
  }

  /** Returns when none of them can be applied any more. */
  async fence({ client, db }: Lease): Promise<void> {
    for (const request of this.unanswered) {
      // The request's own client may have been closed since.
      const session = client.startSession({ causalConsistency: false });
      Object.assign(session.serverSession, { id: request.id, txnNumber: request.txnNumber++, isDirty: true });
      try {
        session.startTransaction({ readConcern: 'local', writeConcern: { w: 1 }, readPreference: 'primary' });
        // A read changes nothing, and reaches every shard.
        await db.command({ find: request.collection, projection: { _id: 1 }, limit: 1 }, { session });
      } catch (error) {
        // Asking again would not change a refusal.
        if (serverCodeOf(error) === undefined || isRetryable(error)) throw error;
      } finally {
        await session.endSession();
      }
      this.unanswered.delete(request);
    }
  }
}
