import type { Window } from '../hwm/window.js';
import { isReader, type DBReader } from '../reader/db-reader.js';
import { is, Mandatory, Optional } from '../support/options.js';
import { ChannelOptions } from './channel.js';
import type { Counts } from './messages.js';

/** The sums over the partitions that have succeeded. `inserted`, `updated`, `skipped` and `deleted` come from handlers that return a writer's result. */
export interface DistributedResult extends Readonly<Counts> {
  readonly window: Window;
  readonly strays: number;
  readonly partitions: number;
  readonly partitionsDone: number;
  /** Set for a window of `ChangeStreamStrategy`. */
  readonly deleted?: number;
}

export class DistributedOptions extends ChannelOptions {
  /** The name under which the workers know the reader and its handler. One run of it goes on at a time. */
  @Mandatory(is.text)
  job!: string;

  @Mandatory(isReader)
  reader!: DBReader;

  /** How often a partition is tried before the run fails. */
  @Optional(is.integer(1, 100))
  attempts?: number = 3;

  /** Withdraws the partitions, and throws the signal's reason. */
  @Optional(is.signal)
  signal?: AbortSignal;

  /** Called, and awaited, each time a partition has succeeded. */
  @Optional(is.function)
  onProgress?: (progress: DistributedResult) => unknown;
}
