import { hash } from 'node:crypto';
import type { DataFrame } from '../batch/data-frame.js';
import { MarkOptions, type HWMOptions } from '../hwm/options.js';
import { asActivity, scopes, type MarkRequest } from '../hwm/scope.js';
import { MARK_TYPES } from '../hwm/value.js';
import { isCollectionName, isConnection, type Connection } from '../mongodb/connection.js';
import { checkPath } from '../mongodb/paths.js';
import { allOf, type Query } from '../mongodb/query.js';
import { isSchema, type Schema } from '../schema/schema.js';
import { NoDataError, StrategyError } from '../support/errors.js';
import type { Fields } from '../support/objects.js';
import { isFirstTime } from '../support/once.js';
import { is, Mandatory, Optional, parseOptions, rule, type Rule } from '../support/options.js';
import { printable, quote, show } from '../support/text.js';
import { distribute, partitionScan, type Distribution } from './distribute.js';
import { warnOfDoubtfulFilters } from './doubts/filter-doubts.js';
import { explainScan, type ReadPlan } from './explain.js';
import { declaresText, resolveExpression, type MarkPath } from './expression.js';
import { isHint, warnIfHintHides } from './hint.js';
import { parseReadOptions, sourceFor, type ReadOptionRules, type ReadOptions } from './options.js';
import { parsePipeline, type Pipeline } from './pipeline.js';
import { frameOf, warnIfMissing, type Scan } from './scan.js';
import { hashQuery, parseWhere } from './where.js';

class ReaderSettings {
  @Mandatory(isConnection)
  connection!: Connection;

  /** A collection or a view. */
  @Mandatory(isCollectionName)
  source!: string;

  @Mandatory(isSchema)
  dfSchema!: Schema;

  /** The body of a `$match`, as an object or as Extended JSON text. It may name fields outside the schema. */
  @Optional(is.anything)
  where?: object | string;

  /** An index, by its keys or its name. */
  @Optional(isHint)
  hint?: Readonly<Record<string, number | string>> | string;

  @Optional(is.anything)
  hwm?: HWMOptions;

  /** Stages that run after `where` and the window. The schema describes their output. */
  @Optional(is.anything)
  pipeline?: Pipeline;

  @Optional(is.anything)
  options?: ReadOptions;
}

type SchemaOption<Row> =
  | { /** onETL's spelling of `dfSchema`. */ df_schema: Schema<Row>; dfSchema?: undefined }
  | { /** The fields to read, and their types. */ dfSchema: Schema<Row>; df_schema?: undefined };

export type DBReaderOptions<Row = unknown> = Omit<ReaderSettings, 'dfSchema' | 'hwm' | 'pipeline'> &
  SchemaOption<Row> &
  (
    | {
        /** Stages that run after `where` and the window. The schema describes their output. */ pipeline: Pipeline;
        hwm?: HWMOptions;
      }
    | {
        pipeline?: Pipeline;
        /** The mark that an incremental or batch strategy follows. */ hwm?: HWMOptions<MarkPath<NoInfer<Row>>>;
      }
  );

/** Reads a collection, or the part of it that the strategy around the call assigns. */
export class DBReader<Row = unknown> {
  readonly source: string;
  readonly schema: Schema<Row>;
  readonly #connection: Connection;
  readonly #where: Fields;
  readonly #stages: readonly Fields[];
  readonly #hint: ReaderSettings['hint'];
  readonly #mark: Omit<MarkRequest, 'source'> | undefined;
  readonly #options: ReadOptionRules;

  constructor(options: DBReaderOptions<Row>) {
    const settings = parseOptions(ReaderSettings, options, 'DBReader', {
      aliases: { df_schema: 'dfSchema' },
      secret: ['connection'],
      refused: {
        columns: 'The fields of dfSchema are the columns that are read.',
        schema: 'Call it dfSchema.',
        collection: 'Call it source.',
        batchSize: 'Put it inside options.',
      },
    });
    this.source = settings.source;
    this.schema = settings.dfSchema as Schema<Row>;
    this.#connection = settings.connection;
    this.#where = parseWhere(settings.where);
    this.#hint = typeof settings.hint === 'object' ? { ...settings.hint } : settings.hint;
    this.#options = parseReadOptions(settings.options, 'DBReader');
    this.#stages = parsePipeline(settings.pipeline, 'DBReader: pipeline', settings.hwm !== undefined);
    if (settings.hwm === undefined) return;
    const mark = parseOptions(MarkOptions, settings.hwm, 'DBReader hwm');
    parsePipeline({ $match: this.#where }, 'DBReader: where', true);
    checkPath(mark.expression, 'DBReader: hwm.expression');
    // The mark follows the source, and under a pipeline the schema describes something else.
    const { path, types, isCoerced } =
      this.#stages.length > 0
        ? { path: mark.expression, types: MARK_TYPES, isCoerced: false }
        : resolveExpression(this.schema, mark.expression);
    this.#mark = {
      options: mark,
      path,
      types,
      isCoerced,
      isTextExpected: declaresText(this.schema, mark.expression),
      where: this.#where,
      hint: this.#hint,
      queryHash: hashQuery(this.#where, this.#stages),
    };
  }

  /** Fixes the window and gives a lazy frame of it. */
  async run(): Promise<DataFrame<Row>> {
    return this.#watched(async () => frameOf(await this.#plan(), this.schema, this.#options));
  }

  /** What `run()` would do, without reading. Like `run()`, a reader with a mark needs its strategy's block. */
  async explain(): Promise<ReadPlan> {
    return this.#watched(async () => {
      const scan = await this.#plan();
      await warnIfMissing(scan.source);
      return explainScan(scan, this.#options);
    });
  }

  /** Whether `run()` would give any row. It leaves the mark alone. */
  async hasData(): Promise<boolean> {
    return (await this.#probe()).hasData;
  }

  /** Throws a `NoDataError` if `run()` would give no row. */
  async raiseIfNoData(): Promise<void> {
    const { hasData, scan } = await this.#probe();
    if (hasData) return;
    const { lower } = scan.window;
    const matching = Object.keys(this.#where).length > 0 ? ' that match where' : '';
    const after = lower
      ? ` with ${printable(this.#mark!.path)} ${lower.inclusive ? 'from' : 'after'} ${show(lower.value)}`
      : '';
    throw new NoDataError(
      `${printable(this.source)} has no documents${matching}${after}. Check the source and the filter, or use hasData() where that is normal.`,
    );
  }

  /** @internal Equal for readers that give the same rows. */
  get fingerprint(): string {
    const parts = [
      this.#connection.database,
      this.source,
      this.schema,
      this.#hint,
      this.#mark?.options.name,
      this.#mark?.path,
      this.#options.mode,
      this.#options.unknownFields,
    ];
    return hash('sha256', JSON.stringify([...parts, hashQuery(this.#where, this.#stages)]));
  }

  /** @internal */
  async distribute(): Promise<Distribution> {
    return distribute(await this.#plan(), this.#options);
  }

  /** @internal The frame of one piece of a `distribute()`. */
  partitionFrame(
    shared: Map<string, unknown>,
    range: Map<string, unknown>,
    claim: Scan['claim'],
    beforeBatch: Scan['beforeBatch'],
  ): DataFrame<Row> {
    const scan = partitionScan(sourceFor(this.#connection, this.source, this.#options), this.#query(), shared, range);
    return frameOf({ ...scan, claim, beforeBatch, markPath: this.#mark?.path }, this.schema, this.#options);
  }

  #query(): Query {
    return {
      filter: this.#where,
      hint: this.#hint,
      stages: this.#stages.length > 0 ? this.#stages : undefined,
      allowDiskUse: this.#options.allowDiskUse,
    };
  }

  #probe(): Promise<{ hasData: boolean; scan: Scan }> {
    return this.#watched(async () => {
      const scan = await this.#plan();
      const hasData = scan.query !== undefined && (await scan.source.first(scan.query)) !== undefined;
      if (!hasData) await warnIfMissing(scan.source);
      return { scan, hasData };
    });
  }

  #watched<Result>(work: () => Promise<Result>): Promise<Result> {
    return asActivity(`a read of ${this.source}`, undefined, work);
  }

  async #plan(): Promise<Scan> {
    const scope = scopes.getStore();
    if (this.#mark && !scope?.takesMarks) {
      throw new StrategyError(
        `The reader of ${printable(this.source)} has the mark ${quote(this.#mark.options.name)}, but runs ${scope ? 'under SnapshotStrategy' : 'outside any strategy'}, where it has no window. ` +
          'Call it inside new IncrementalStrategy().run(async () => { … }), or remove hwm.',
      );
    }
    const source = sourceFor(this.#connection, this.source, this.#options);
    const claim = scope?.enter(this, this.source, this.#mark && { ...this.#mark, source });
    const assignment = await claim?.assignment;
    if (!claim && (await source.isOneSnapshot())) await source.synchronize();
    if (this.#hint && isFirstTime(this.#options, 'hint')) await warnIfHintHides(source, this.#hint);
    if (isFirstTime(this.#options, 'filters')) await warnOfDoubtfulFilters(source, this.#query());

    if (!assignment) return { source, query: this.#query(), window: {}, straysLeftOut: 0 };

    const { window, filter, includesStrays, straysLeftOut, isIndexed } = assignment;
    // A sparse or partial index would hide the strays.
    const query = filter && {
      ...this.#query(),
      filter: allOf(this.#where, filter),
      hint: includesStrays ? undefined : this.#hint,
    };
    return {
      source: assignment.query.source,
      query,
      window,
      windowFilter: filter,
      straysLeftOut,
      claim,
      includesStrays,
      markPath: this.#mark!.path,
      windowField: isIndexed ? this.#mark!.path : undefined,
    };
  }
}

export const isReader: Rule = rule('a DBReader', (value) => value instanceof DBReader);
