import type { DataFrame } from '../batch/data-frame.js';
import { scopes, type MarkRequest } from '../block/scope.js';
import type { ChangeAssignment } from '../changes/request.js';
import type { FieldAssignment } from '../hwm/request.js';
import type { Connection } from '../mongodb/connection.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import type { Schema } from '../schema/schema.js';
import { StrategyError } from '../support/errors.js';
import { isFirstTime } from '../support/once.js';
import { inOption, ownedBy } from '../support/options.js';
import { printable, quote } from '../support/text.js';
import { changeScan, followsChanges, needsRanges, parseChangeMark, warnIfRowsDrift } from './change-mark.js';
import type { Scan } from './scan-types.js';
import { warnOfSuspectFilters } from './warnings/filter-warnings.js';
import { fieldScan, parseFieldMark } from './field-mark.js';
import { warnIfHintHides } from './hint.js';
import { parseReadOptions, sourceFor, type ReadOptionRules } from './options.js';
import { parsePipeline } from './pipeline.js';
import { frameOf } from './scan.js';
import type { ReaderSettings } from './settings.js';
import { parseWhere } from './where.js';

/** What a reader reads, and how: the side of a `DBReader` that the rest of the library works with. */
export class Reading<Row = unknown> {
  readonly connection: Connection;
  readonly collection: string;
  /** What marks and workers know the reader by. */
  readonly declared: Schema<Row>;
  /** The declared one, unless its stream has learned more. */
  schema: Schema<Row>;
  /** The reader's own `where`, `hint` and `pipeline`, without any window. */
  readonly query: Query;
  readonly mark: Omit<MarkRequest, 'source'> | undefined;
  readonly options: ReadOptionRules;

  constructor({ connection, source, dfSchema, where, hint, hwm, pipeline, options }: ReaderSettings) {
    this.connection = connection;
    this.collection = source;
    this.schema = this.declared = dfSchema as Schema<Row>;
    const hasMark = hwm !== undefined;
    const filter = parseWhere(where);
    this.options = parseReadOptions(options, 'DBReader');
    const stages = inOption('pipeline', () => parsePipeline(pipeline, ownedBy('DBReader', 'pipeline'), hasMark));
    this.query = {
      filter,
      hint: typeof hint === 'object' ? ({ ...hint } as Query['hint']) : hint,
      stages: stages.length > 0 ? stages : undefined,
      allowDiskUse: this.options.allowDiskUse,
    };
    const parseMark = followsChanges(hwm) ? parseChangeMark : parseFieldMark;
    this.mark = hasMark ? parseMark(hwm, dfSchema, this.query) : undefined;
    if (hasMark) inOption('where', () => parsePipeline({ $match: filter }, ownedBy('DBReader', 'where'), true));
  }

  newSource(): Source {
    return sourceFor(this.connection, this.collection, this.options);
  }

  frameOf(scan: Scan, schema: Schema<Row> = this.schema): DataFrame<Row> {
    return frameOf(scan, (this.options.mask?.schemaOf(schema) ?? schema) as Schema<Row>, this.options, this.query);
  }

  /** Enters the block around the call, and gives the scan of what that assigns. A preview leaves the store alone. */
  async plan(isPreview: boolean = false, isForWorkers: boolean = false): Promise<Scan> {
    const { mark, query, options } = this;
    const scope = scopes.getStore();
    if (mark && !scope?.takesMarks) {
      throw new StrategyError(
        `The reader of ${printable(this.collection)} has the mark ${quote(mark.name)}, but runs ${scope ? 'under SnapshotStrategy' : 'outside any strategy'}, where it has no window. ` +
          `Call it inside new ${mark.kind === 'changes' ? 'ChangeStream' : 'Incremental'}Strategy().run(async () => { … }), or remove hwm.`,
      );
    }
    const source = this.newSource();
    const claim = scope?.enter(this, this.collection, mark && { ...mark, source });
    const assignment = await claim?.assignment;
    if (!claim && (await source.isOneSnapshot())) await source.synchronize();
    const byRanges = isForWorkers || needsRanges(query, options);
    const changes =
      assignment?.kind === 'changes' && (await (assignment as ChangeAssignment).window(isPreview, byRanges));
    if (changes && isFirstTime(options, 'drift')) warnIfRowsDrift(source, query);
    if (query.hint && !changes && isFirstTime(options, 'hint')) await warnIfHintHides(source, query.hint);
    if (isFirstTime(options, 'filters')) await warnOfSuspectFilters(source, query);
    if (!claim) return { source, query, window: {}, straysLeftOut: 0 };
    return changes ? changeScan(query, changes, claim) : fieldScan(query, assignment as FieldAssignment, claim);
  }
}
