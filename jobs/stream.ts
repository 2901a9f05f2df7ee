import type { HWMStore } from '../hwm-store/store.js';
import { StreamRecord, type FieldRulesNote } from '../hwm-store/stream-record.js';
import type { DataFrame } from '../src/batch/data-frame.js';
import { asActivity } from '../src/block/activity.js';
import { coordinate } from '../src/bullmq/coordinator.js';
import type { EvolvingCoordinator } from '../src/bullmq/evolving.js';
import type { DistributedResult } from '../src/bullmq/options.js';
import type { WorkerJob } from '../src/bullmq/worker.js';
import type { Mask } from '../src/masks/mask.js';
import { evolveReader, maskReader, readingOf, type DBReader } from '../src/reader/db-reader.js';
import type { LearningWatch } from '../src/reader/learning-watch.js';
import type { Reading } from '../src/reader/reading.js';
import type { Schema } from '../src/schema/schema.js';
import { ConfigError, TidemarkError } from '../src/support/errors.js';
import { quote } from '../src/support/text.js';
import { targetOf, type Target } from '../src/targets/target.js';
import { ChangeStreamStrategy } from '../strategies/change-stream.js';
import type { FollowerState, SchedulerHandle } from '../strategies/changes/scheduler.js';
import type { Hooks } from './context.js';
import type { StreamWriter } from './destinations.js';
import { Evolution, type EvolvingRun } from './evolution.js';
import {
  evolvingWorker,
  hashInEffect,
  isSameSchema,
  outdated,
  schemasOf,
  type EvolutionRules,
  type Evolved,
} from './evolved.js';
import { noteRescued } from './health.js';
import type { JobProgress, RunOptions } from './options.js';
import type { Policy } from './policy.js';
import type { StreamStatus, WindowResult } from './results.js';
import type { StreamStrategy } from './strategies.js';

/** What a stream does to its reader's frames before they are written. */
export interface Transform {
  readonly rules?: FieldRulesNote;
  /** The reader applies it, so `schemaOf` and `apply` get what it leaves. */
  readonly mask?: Mask | undefined;
  schemaOf(read: Schema): Schema;
  apply(frame: DataFrame): DataFrame;
}

export interface StreamDefinition {
  readonly name: string;
  /** The name of the mark, if the stream saves one. */
  readonly mark: string | undefined;
  readonly store: HWMStore;
  readonly strategy: StreamStrategy;
  readonly transform?: Transform | undefined;
  readonly policy?: Policy;
  /** Set under `evolve`. */
  readonly evolution?: EvolutionRules;
  /** The name of its record, if it has no mark to lend one. */
  readonly recordName?: string;
  /** The same for the streams that write to one server. */
  readonly destination: unknown;
  readonly refusesWorkers?: boolean;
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
  | { readonly type: 'window'; readonly stream: string; readonly result: WindowResult; readonly durationMs: number };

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
  /** Its `fields`, if it has any. */
  readonly rules: FieldRulesNote | undefined;
  #state: StreamState = 'idle';
  /** As the record was last read. */
  #evolved: Evolved = {};
  /** That of the latest run. */
  #evolution: Evolution | undefined;

  constructor(private readonly definition: StreamDefinition) {
    this.name = definition.name;
    this.mark = definition.mark;
    this.store = definition.store;
    this.strategy = definition.strategy;
    this.destination = definition.destination;
    this.policy = definition.policy ?? {};
    this.rules = definition.transform?.rules;
    this.record = new StreamRecord(this.store, this.mark ?? definition.recordName ?? this.name);
    this.kind = this.strategy instanceof ChangeStreamStrategy ? 'changes' : this.mark ? 'field' : 'snapshot';
    if (definition.evolution && !this.record.isSupported) {
      throw new ConfigError(
        `The stream ${quote(this.name)} cannot evolve, since its store keeps no records and what it learns would be lost. Give the store getRecord and setRecord, or set onSchemaChange: rescue.`,
        { reason: 'recordsUnsupported', facts: { stream: this.name } },
      );
    }
  }

  get state(): StreamState {
    return this.#state;
  }

  /** Under `evolve`, work that reads rows calls this inside `withSchema`. */
  open(hooks: Hooks = {}): Pipeline {
    const { transform, evolution } = this.definition;
    const reader = this.definition.reader(hooks);
    if (transform?.mask) maskReader(reader, transform.mask);
    if (evolution) {
      const evolved = this.#evolved;
      const beforeEnd = async (): Promise<void> => {
        if (!isSameSchema(evolved, await this.record.read())) throw outdated(this.name);
      };
      evolveReader(reader, schemasOf(evolution, evolved).current, { beforeEnd });
      const isSchemaInEffect = async (): Promise<boolean> => {
        const stored = await this.record.read();
        return stored.inEffect === hashInEffect(evolution, stored);
      };
      if (this.kind === 'changes') Object.assign(readingOf(reader).mark!, { isSchemaInEffect });
    }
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

  /** Does `work` with all that the stream has learned. If it learns more meanwhile, nothing commits and the work is repeated. */
  async withSchema<Result>(work: () => Promise<Result>): Promise<Result> {
    for (;;) {
      if (this.definition.evolution) this.#evolved = await this.record.read();
      try {
        return await work();
      } catch (error) {
        if (!(error instanceof TidemarkError && error.reason === 'schemaOutdated')) throw error;
      }
    }
  }

  /** For the mark's owner, ahead of a repair: learns from the whole source, whose documents no window may bring again. */
  async learnFromSource(signal: AbortSignal | undefined): Promise<void> {
    const pipeline = this.open({ signal });
    const { reading } = pipeline;
    const scan = { source: reading.newSource(), query: reading.query, window: {}, straysLeftOut: 0 };
    await this.#evolutionOf(pipeline)?.learnFrom(scan);
    this.#evolution?.forget();
  }

  /** For the mark's owner, between windows: tries again a change that the target has refused. */
  async retryEvolution(confirm: () => Promise<void>): Promise<void> {
    await this.#evolution?.retry(confirm);
  }

  asWorkerJob(): WorkerJob {
    const { evolution } = this.definition;
    const { reader, write } = this.open();
    return { reader, handle: write, rules: this.rules, evolving: evolution && evolvingWorker(evolution) };
  }

  /** Copies the stream's windows. It throws the signal's reason, unless it follows changes. */
  async run(handle: SchedulerHandle, settings: RunSettings): Promise<void> {
    const { strategy } = this;
    const { signal, follows, onEvent } = settings;
    const enter = (state: StreamState): void => {
      this.#state = state;
      if (state === 'standby' || state === 'retrying') this.#evolution?.forget();
      onEvent({ type: 'state', stream: this.name, state });
    };
    handle.onState = enter;
    try {
      signal?.throwIfAborted();
      if (settings.redis && this.definition.refusesWorkers) {
        throw new ConfigError(
          'Workers cannot write its table, since a window is one commit by one process. Run it without Redis, in a job of its own if the other streams need workers.',
          { reason: 'workersUnsupported', facts: { stream: this.name } },
        );
      }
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
    const pipeline = this.open({ signal, onProgress: reportsProgress ? report : undefined });
    const { reader, reading, write } = pipeline;
    const evolution = (this.#evolution = this.#evolutionOf(pipeline));
    const isWhole = this.kind === 'snapshot' && reader.schema.rescuedColumn >= 0;
    let mayBeTooNarrow = !evolution;
    const widen = async (): Promise<void> => {
      if (mayBeTooNarrow) await pipeline.target.widen(pipeline.schema);
      mayBeTooNarrow = false;
    };
    const copy = async (frame: DataFrame, watch?: LearningWatch): Promise<WindowResult> => {
      await widen();
      const result = await write(frame);
      if (watch?.hasLearned) await noteRescued(this, watch.unfit.documents, watch.unfit.paths, isWhole);
      else await noteRescued(this, frame.stats.rescued, frame.provenance?.seen.rescued?.entries() ?? [], isWhole);
      return { window: frame.window, ...frame.stats, ...result };
    };
    const distribute = async (evolving?: EvolvingCoordinator): Promise<WindowResult> => {
      const onProgress = ({ rows, partitions, partitionsDone }: DistributedResult): unknown =>
        report({ rows, estimatedTotal: (rows * partitions) / partitionsDone });
      await widen();
      const result = await coordinate(
        { redis: redis!, queue: queue!, job: stream, reader, signal, onProgress },
        evolving,
        this.rules,
      );
      // Workers report no paths.
      await noteRescued(this, result.rescued, [], isWhole);
      return result;
    };
    const deliver = async (): Promise<WindowResult> => {
      if (!evolution) return redis ? distribute() : copy(await reader.run());
      // Planning takes the lease, and only then is the record known to stay as it is.
      const scan = await asActivity(`a read of ${reader.source}`, undefined, () => reading.plan());
      if (redis) return evolution.distribute(scan, distribute);
      return evolution.deliver(scan, (schema, watch) => copy(reading.frameOf({ ...scan, watch }, schema), watch));
    };
    return async () => {
      windowIndex++;
      startedAt = performance.now();
      const result = await deliver();
      await onEvent({ type: 'window', stream, result, durationMs: performance.now() - startedAt });
    };
  }

  #evolutionOf({ reading, transform, target }: Pipeline): Evolution | undefined {
    const { evolution: rules } = this.definition;
    const written = (schema: Schema): Schema => transform?.schemaOf(schema) ?? schema;
    const run: EvolvingRun = {
      stream: this.name,
      record: this.record,
      reading,
      hasMark: this.mark !== undefined,
      isTargetEmpty: async () => (await target.describe(undefined)).identity === undefined,
      async alter(from, to) {
        const obstacles = await target.evolve(written(from), written(to));
        const renames = Object.entries(transform?.rules?.rename ?? {});
        const asRead = (field: string): string => renames.find(([, name]) => name === field)?.[0] ?? field;
        return obstacles.map((obstacle) => ({ ...obstacle, field: asRead(obstacle.field) }));
      },
    };
    return rules && new Evolution(run, rules);
  }
}
