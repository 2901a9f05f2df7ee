import type { HWMStore } from '../hwm-store/store.js';
import { StreamRecord } from '../hwm-store/stream-record.js';
import type { DataFrame } from '../src/batch/data-frame.js';
import { runDistributed } from '../src/bullmq/coordinator.js';
import { readingOf, type DBReader } from '../src/reader/db-reader.js';
import type { Reading } from '../src/reader/reading.js';
import type { Schema } from '../src/schema/schema.js';
import { targetOf, type Target } from '../src/targets/target.js';
import { ChangeStreamStrategy } from '../strategies/change-stream.js';
import type { FollowerState, SchedulerHandle } from '../strategies/changes/scheduler.js';
import type { Hooks } from './context.js';
import type { StreamWriter } from './destinations.js';
import { noteRescued } from './health.js';
import type { JobProgress, RunOptions } from './options.js';
import type { Policy } from './policy.js';
import type { StreamStatus, WindowResult } from './results.js';
import type { StreamStrategy } from './strategies.js';

/** What a stream does to its reader's frames before they are written. */
export interface Transform {
  schemaOf(read: Schema): Schema;
  apply(frame: DataFrame): DataFrame;
}

export interface StreamDefinition {
  readonly name: string;
  /** The name of the mark, if the stream saves one. */
  readonly mark: string | undefined;
  readonly store: HWMStore;
  readonly strategy: StreamStrategy;
  readonly transform?: Transform;
  readonly policy?: Policy;
  /** The name of its record, if it has no mark to lend one. */
  readonly recordName?: string;
  /** The same for the streams that write to one server. */
  readonly destination: unknown;
  reader(hooks: Hooks): DBReader;
  writer(hooks: Hooks): StreamWriter;
}

/** A stream's parts, made for one piece of work. They use the job's connections, and need no closing. */
export interface Pipeline {
  readonly reader: DBReader;
  readonly reading: Reading;
  readonly transform: Transform | undefined;
  /** That of the frames that reach the target. */
  readonly schema: Schema;
  readonly target: Target;
  /** Transforms a frame of the reader's, and writes it. */
  write: StreamWriter['run'];
}

/** A stream without a change mark is `copying` for as long as it runs. It is `done` when it has run to its end. */
export type StreamState = 'idle' | FollowerState | 'done' | 'stopped' | 'failed';

export type StreamEvent =
  | { readonly type: 'state'; readonly stream: string; readonly state: StreamState }
  | ({ readonly type: 'progress' } & JobProgress)
  | { readonly type: 'window'; readonly stream: string; readonly result: WindowResult };

export interface RunSettings extends Pick<RunOptions, 'signal' | 'redis' | 'queue'> {
  /** Whether a change stream goes on until the signal. It then finishes the window in hand. */
  readonly follows: boolean;
  /** Events of progress cost the source a count for each window. */
  readonly reportsProgress: boolean;
  /** Awaited, except for a change of state. */
  onEvent(event: StreamEvent): unknown;
}

/** One source on its way to one target. Every kind of work takes its frames from here. */
export class Stream {
  readonly name: string;
  readonly mark: string | undefined;
  readonly store: HWMStore;
  readonly strategy: StreamStrategy;
  readonly destination: unknown;
  /** What its mark follows. A snapshot has none. */
  readonly kind: StreamStatus['kind'];
  readonly policy: Policy;
  readonly record: StreamRecord;
  #state: StreamState = 'idle';

  constructor(private readonly definition: StreamDefinition) {
    this.name = definition.name;
    this.mark = definition.mark;
    this.store = definition.store;
    this.strategy = definition.strategy;
    this.destination = definition.destination;
    this.policy = definition.policy ?? {};
    this.record = new StreamRecord(this.store, this.mark ?? definition.recordName ?? this.name);
    this.kind = this.strategy instanceof ChangeStreamStrategy ? 'changes' : this.mark ? 'field' : 'snapshot';
  }

  get state(): StreamState {
    return this.#state;
  }

  open(hooks: Hooks = {}): Pipeline {
    const { transform } = this.definition;
    const reader = this.definition.reader(hooks);
    const writer = this.definition.writer(hooks);
    return {
      reader,
      reading: readingOf(reader),
      transform,
      schema: transform?.schemaOf(reader.schema) ?? reader.schema,
      target: targetOf(writer)!,
      write: (frame) => writer.run(transform?.apply(frame) ?? frame),
    };
  }

  /** Copies the stream's windows. It throws the signal's reason, unless it follows changes. */
  async run(handle: SchedulerHandle, settings: RunSettings): Promise<void> {
    const { strategy } = this;
    const { signal, follows, onEvent } = settings;
    const enter = (state: StreamState): void => {
      this.#state = state;
      onEvent({ type: 'state', stream: this.name, state });
    };
    handle.onState = enter;
    try {
      signal?.throwIfAborted();
      enter(this.kind === 'changes' ? 'starting' : 'copying');
      if (!(strategy instanceof ChangeStreamStrategy)) await strategy.run(this.#block(settings));
      else if (!follows) await strategy.runOn(handle, this.#block(settings));
      else await strategy.followOn(handle, this.#block({ ...settings, signal: undefined }), signal);
      enter(follows && this.kind === 'changes' ? 'stopped' : 'done');
    } catch (error) {
      enter(signal?.aborted ? 'stopped' : 'failed');
      throw error;
    }
  }

  /** The strategy's block, which copies one window at each call. */
  #block({ signal, redis, queue, reportsProgress, onEvent }: RunSettings): () => Promise<void> {
    const { name: stream } = this;
    let windowIndex = -1;
    let startedAt = 0;
    const report = ({ rows, estimatedTotal }: Pick<JobProgress, 'rows' | 'estimatedTotal'>): unknown =>
      onEvent({
        type: 'progress',
        stream,
        windowIndex,
        rows,
        estimatedTotal,
        elapsedMs: performance.now() - startedAt,
      });
    const { reader, write } = this.open({ signal, onProgress: reportsProgress ? report : undefined });
    const copy = async (): Promise<WindowResult> => {
      const frame = await reader.run();
      const result = await write(frame);
      const isWhole = this.kind === 'snapshot' && reader.schema.rescuedColumn >= 0;
      await noteRescued(this, frame.stats.rescued, frame.provenance?.seen.rescued?.entries() ?? [], isWhole);
      return { window: frame.window, ...frame.stats, ...result };
    };
    const distribute = (redis: object): Promise<WindowResult> =>
      runDistributed({
        redis,
        queue: queue!,
        job: stream,
        reader,
        signal,
        onProgress: ({ rows, partitions, partitionsDone }) =>
          report({ rows, estimatedTotal: (rows * partitions) / partitionsDone }),
      });
    return async () => {
      windowIndex++;
      startedAt = performance.now();
      await onEvent({ type: 'window', stream, result: await (redis ? distribute(redis) : copy()) });
    };
  }
}
