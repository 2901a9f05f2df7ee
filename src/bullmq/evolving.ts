import type { Scan, SchemaWatch } from '../reader/scan-types.js';
import type { Schema } from '../schema/schema.js';

/** A stream that evolves, on its coordinator. Only that learns. */
export interface EvolvingCoordinator {
  /** Goes with each task, since a worker may not reach the store. */
  evolved(): unknown;
  /** Reads the window for itself, since documents stay out of Redis. */
  learn(scan: Scan): Promise<void>;
}

/** The same stream on a worker: gives the schema for a task, and the watch over its read. */
export type EvolvingWorker = (evolved: unknown) => { readonly schema: Schema; readonly watch: SchemaWatch };
