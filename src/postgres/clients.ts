import type { PoolClient } from 'pg';
import type { Semaphore } from '../support/semaphore.js';

/** Where a connection gets its clients. */
export interface Clients {
  /** `host:port/database`. */
  readonly place: string;
  readonly slots: Semaphore;
  connect(isUrgent: boolean): Promise<PoolClient>;
  close(): Promise<void>;
}
