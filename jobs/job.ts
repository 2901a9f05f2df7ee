import { dirname, resolve } from 'node:path';
import * as tidemark from '../index.js';
import { absolutePath } from '../src/support/files.js';
import type { Fields } from '../src/support/objects.js';
import { quote } from '../src/support/text.js';
import { connectionFrom, logger, readSchemaFile, type CommonFlags } from '../cli/common.js';
import { JobFile } from './job-file.js';
import { queryJson } from './job-query.js';
import { Progress } from '../cli/progress.js';
import { asUsage, UsageError } from '../cli/terminal.js';

const PARTITIONERS = {
  sample: tidemark.SamplePartitioner,
  single: tidemark.SinglePartitioner,
  paginateByCount: tidemark.PaginateByCountPartitioner,
  paginateBySize: tidemark.PaginateBySizePartitioner,
  splitVector: tidemark.SplitVectorPartitioner,
  sharded: tidemark.ShardedPartitioner,
};

const STRATEGIES = {
  snapshot: tidemark.SnapshotStrategy,
  incremental: tidemark.IncrementalStrategy,
  snapshotBatch: tidemark.SnapshotBatchStrategy,
  incrementalBatch: tidemark.IncrementalBatchStrategy,
};

export interface Stream {
  readonly name: string;
  /** The name of the mark, if the stream saves one. */
  readonly mark: string | undefined;
  readonly reader: tidemark.DBReader;
  readonly writer: { run(frame: tidemark.DataFrame): Promise<{ readonly rows: number }> };
  readonly strategy: { run(block: () => Promise<void>): Promise<unknown> };
  readonly progress: Progress;
}

export interface Job {
  readonly store: tidemark.HWMStore;
  readonly streams: readonly Stream[];
  close(): Promise<void>;
}

export function loadJob(path: string, flags: CommonFlags, signal: AbortSignal): Job {
  const builder = new JobBuilder(new JobFile(path), flags, signal);
  return { store: builder.store, streams: builder.streams(), close: () => builder.close() };
}

/** Only the store, which for files needs no server. */
export function loadStore(path: string, flags: CommonFlags): Omit<Job, 'streams'> {
  const builder = new JobBuilder(new JobFile(path), flags);
  return { store: builder.store, close: () => builder.close() };
}

/** Makes the library's objects from a job file, which checks every value before anything is read. */
class JobBuilder {
  readonly store: tidemark.HWMStore;
  private readonly connections: tidemark.MongoDB[] = [];

  constructor(
    private readonly file: JobFile,
    private readonly flags: CommonFlags,
    private readonly signal?: AbortSignal,
  ) {
    const given = (file.root.store ?? {}) as Fields;
    const { path, collection, connection } = given;
    if (path !== undefined && (collection ?? connection) !== undefined)
      throw this.refusal(given, 'the store has a path, for files, and settings for MongoDB. Keep one of them.');
    this.store = this.build(given, () =>
      (collection ?? connection) === undefined
        ? new tidemark.FileHWMStore({ path: path === undefined ? path : this.pathOf(path) })
        : new tidemark.MongoHWMStore({ connection: this.connection(connection), collection: collection as string }),
    );
  }

  streams(): Stream[] {
    const listed = this.file.root.streams as Fields[];
    if (listed.length === 0) throw this.refusal(listed, 'streams is empty. List a reader and a writer for each.');
    const streams = listed.map((given) => this.stream(given));
    for (const key of ['name', 'mark'] as const) {
      const twin = streams.findIndex(
        (stream, i) => stream[key] !== undefined && streams.findIndex((other) => other[key] === stream[key]) < i,
      );
      if (twin >= 0)
        throw this.refusal(
          listed[twin],
          `two streams have the ${key} ${quote(streams[twin][key]!)}. Give each its own ${key === 'name' ? key : 'hwm.name'}.`,
        );
    }
    return streams;
  }

  async close(): Promise<void> {
    await Promise.all(this.connections.map((connection) => connection.close()));
  }

  private stream(given: Fields): Stream {
    const [reader, writer] = [given.reader, given.writer] as Fields[];
    const markName = (reader.hwm as Fields | undefined)?.name as string | undefined;
    const name = (given.name ?? markName ?? reader.source) as string;
    const { type = markName ? 'incremental' : 'snapshot', ...options } = (given.strategy ?? {}) as Fields & {
      type?: keyof typeof STRATEGIES;
    };
    const place = (given.strategy ?? given) as Fields;
    if ((type === 'snapshot') === (markName !== undefined))
      throw this.refusal(
        place,
        `the strategy ${type} needs a reader ${markName ? 'without' : 'with'} hwm. Change one of them.`,
      );
    const savesMark = type.startsWith('incremental');
    const progress = new Progress(name);
    return {
      name,
      mark: savesMark ? markName : undefined,
      progress,
      reader: this.build(reader, () => this.reader(reader, progress)),
      writer: this.build(writer, () => this.writer(writer)),
      strategy: this.build(
        place,
        () => new STRATEGIES[type]({ ...options, ...(savesMark && { store: this.store }) } as never),
      ),
    };
  }

  private reader(
    { connection, dfSchema, where, pipeline, options = {}, ...rest }: Fields,
    progress: Progress,
  ): tidemark.DBReader {
    const { file } = dfSchema as { file?: unknown };
    const schema =
      typeof file === 'string'
        ? asUsage(
            () => tidemark.parseSchema(readSchemaFile(this.pathOf(file))),
            `${this.pathOf(file)}, which should hold DDL or the output of "infer --json": `,
          )
        : tidemark.parseSchema(dfSchema as object);
    const json = (query: unknown, type?: tidemark.DataType): unknown =>
      typeof query === 'object' ? queryJson(query, type) : query;
    const { type = 'sample', ...settings } = ((options as Fields).partitioner ?? {}) as {
      type?: keyof typeof PARTITIONERS;
    };
    return new tidemark.DBReader({
      ...rest,
      connection: this.connection(connection),
      dfSchema: schema,
      where: json(where, pipeline ? undefined : schema),
      pipeline: json(pipeline),
      options: {
        // A schema in a file was most likely inferred, and nobody chose to leave a field out.
        ...(typeof file === 'string' && { unknownFields: 'warn' }),
        ...(options as Fields),
        partitioner: new (PARTITIONERS[type] as new (options: object) => tidemark.Partitioner)(settings),
        signal: this.signal,
        onProgress: (seen: tidemark.ReadProgress) => progress.update(seen),
      },
    } as never);
  }

  private writer(given: Fields): Stream['writer'] {
    const { path, format, connection, target, options } = given;
    if (((path ?? format) === undefined) === ((target ?? options ?? connection) === undefined)) {
      throw this.refusal(
        given,
        'a writer has either target, for a collection, or path and format, for a folder. Give one of them.',
      );
    }
    if ((path ?? format) !== undefined)
      return new tidemark.FileDFWriter({ path: path && this.pathOf(path), format } as never);
    return new tidemark.DBWriter({
      connection: this.connection(connection),
      target: target as string,
      options: { ...(options as Fields), signal: this.signal },
    });
  }

  /** A part's own, else the one on the command line, else the job's, else the environment's. */
  private connection(own: unknown): tidemark.MongoDB {
    const { uri, database } = this.flags;
    const given = (own ?? (uri ? undefined : this.file.root.connection)) as Fields | undefined;
    const connection = given
      ? this.build(
          given,
          () => new tidemark.MongoDB({ ...given, ...(!own && database && { database }), logger } as never),
        )
      : connectionFrom(this.flags);
    this.connections.push(connection);
    return connection;
  }

  /** From the job file's folder, so that a scheduler's working folder does not matter. */
  private pathOf(path: unknown): string {
    return String(path).startsWith('~') ? absolutePath(String(path)) : resolve(dirname(this.file.path), String(path));
  }

  private build<Result>(part: object, make: () => Result): Result {
    return asUsage(make, this.file.placeOf(part));
  }

  private refusal(part: object, fault: string): UsageError {
    return new UsageError(`${this.file.placeOf(part)}${fault}`);
  }
}
