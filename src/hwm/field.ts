import type { Hint } from 'mongodb';
import { spanAt } from '../bson/documents.js';
import { stagesIn } from '../mongodb/catalog.js';
import { arrayClauses } from '../mongodb/paths.js';
import { allOf, type Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { searchesText } from '../mongodb/stages.js';
import { COLLECTION_ORDER, steadinessOf } from '../mongodb/steadiness.js';
import type { Fields } from '../support/objects.js';
import { knownDocument, type KnownDocument } from './edge.js';
import { compareMarks, isTimeType, markTypeOf, markValueAt, valueAtTime } from './value.js';
import type { MarkType, MarkValue } from './value.js';
import { excluding, including, operatorsOf, Order, type Window } from './window.js';

/** What a reader asks about: a field among the documents that its `where` matches. */
export interface FieldQuery {
  readonly source: Source;
  readonly path: string;
  readonly where: Fields;
  readonly hint: Hint | undefined;
}

/** All the values that a mark of this type can have. */
function domainOf(type: MarkType): Window {
  if (type === 'number') return { lower: excluding(-Infinity), upper: excluding(Infinity) };
  if (!isTimeType(type)) return { lower: including('') };
  return { lower: including(valueAtTime(type, -Infinity)), upper: including(valueAtTime(type, Infinity)) };
}

/** The queries about the values of one type in a mark's field. Each is an index seek where there is an index. */
export class MarkField {
  /** Whether the field, or a step of its path, may hold an array anywhere. `inspectIndex` can rule that out. */
  private mayHoldArrays = true;
  /** What keeps a write from hiding a document from a listing. Known after `inspectIndex`. */
  private snapshot: Query['snapshot'];
  readonly steps: readonly string[];
  /** Known after `inspectIndex`. */
  isIndexed = false;

  constructor(
    readonly query: FieldQuery,
    readonly type: MarkType,
  ) {
    this.steps = query.path.split('.');
  }

  /** Asks the planner, which also answers for a view and for a user who may not list indexes. */
  async inspectIndex(): Promise<'indexed' | 'unindexed' | 'unknown'> {
    const { source, path, hint } = this.query;
    const seek = this.seek({}, -1);
    const explained = await source.explain({ ...seek, limit: 1 });
    const { isSteady, steadyIndex } = steadinessOf(explained, seek.filter, [path]);
    if ((!isSteady || hint) && !(await source.isOneSnapshot()))
      this.snapshot = {
        otherwise: () => hint ?? (searchesText(seek.filter) ? undefined : (steadyIndex ?? COLLECTION_ORDER)),
      };
    const stages = stagesIn(explained);
    const scans = stages.filter((stage) => stage.keyPattern && Object.hasOwn(stage.keyPattern, path));
    if (scans.length > 0)
      this.mayHoldArrays = scans.some((scan) => scan.isMultiKey && scan.multiKeyPaths?.[path]?.length !== 0);
    this.isIndexed = scans.length > 0 || path === '_id';
    if (this.isIndexed) return 'indexed';
    // A pipeline in the answer means time series or a view, whose indexes go by other names.
    return explained.stages || stages.every((stage) => stage.stage === 'EOF' || stage.stage.startsWith('UNPACK'))
      ? 'unknown'
      : 'unindexed';
  }

  /** Matches the documents whose value lies in a window. */
  within(window: Window): Fields {
    const inRange = { [this.query.path]: operatorsOf({ ...domainOf(this.type), ...window }) };
    return this.mayHoldArrays ? allOf(inRange, { $nor: arrayClauses(this.query.path) }) : inRange;
  }

  /** Matches every document that lies in no window. */
  strays(): Fields {
    const { lower, upper } = domainOf(this.type);
    // One negation each, since an index serves the negation of one operator but not that of two.
    const outside = [{ lower }, { upper }]
      .filter((side) => side.lower ?? side.upper)
      .map((side) => ({ [this.query.path]: { $not: operatorsOf(side) } }));
    return { $or: [...outside, ...(this.mayHoldArrays ? arrayClauses(this.query.path) : [])] };
  }

  highest(window: Window = {}): Promise<MarkValue | undefined> {
    return this.valueOf(this.seek(window, -1));
  }

  /** The lowest value in a window, or the one that many documents further up. */
  lowest(window: Window = {}, skip: number = 0): Promise<MarkValue | undefined> {
    return this.valueOf({ ...this.ascending(window), ...(skip > 0 && { skip, allowDiskUse: true }) });
  }

  /** The ids and values of the documents in a window, in ascending order, a reply at a time. */
  async *list(window: Window): AsyncGenerator<KnownDocument[]> {
    const query = { ...this.ascending(window), hint: this.query.hint, batchSize: 10_000, allowDiskUse: true };
    for await (const { input, starts } of this.query.source.replies(query)) {
      yield starts.flatMap((start) => {
        const span = spanAt(input, start, this.steps);
        const value = span && markValueAt(input, span);
        if (markTypeOf(value) !== this.type) return [];
        // Strings are listed one value at a time, and the collation may count other spellings as that value.
        const listed = this.type === 'string' ? window.upper!.value : value!;
        return knownDocument(input, input.field(start, '_id'), span!, listed);
      });
    }
  }

  /** An order that can compare these values. Only the server knows how its collation sorts strings. */
  async order(values: readonly (MarkValue | undefined)[]): Promise<Order> {
    if (this.type !== 'string') return new Order(compareMarks);
    const texts = [...new Set(values)].filter((value) => value !== undefined);
    const all = { $literal: texts };
    const below = { $filter: { input: all, cond: { $lt: ['$$this', '$$text'] } } };
    const stages = [{ $project: { ranks: { $map: { input: all, as: 'text', in: { $size: below } } } } }];
    const ranked = texts.length > 1 ? await this.query.source.firstDocument({ filter: {}, stages }) : undefined;
    // An empty collection gives no answer, and has nothing that the order could misplace.
    const rankOf = (text: MarkValue): number =>
      ranked ? Number((ranked.ranks as unknown[])[texts.indexOf(text)]) : texts.toSorted().indexOf(text);
    return new Order((a, b) => (a === b ? 0 : rankOf(a) - rankOf(b)));
  }

  /** Keeps `_id` and the field. */
  get projection(): Fields {
    return this.steps[0] === '_id' ? { _id: 1 } : { _id: 1, [this.query.path]: 1 };
  }

  private seek(window: Window, direction: 1 | -1): Query {
    const { where, path } = this.query;
    return { filter: allOf(where, this.within(window)), sort: { [path]: direction }, projection: this.projection };
  }

  private ascending(window: Window): Query {
    return { ...this.seek(window, 1), snapshot: this.snapshot };
  }

  private async valueOf(query: Query): Promise<MarkValue | undefined> {
    const found = await this.query.source.first(query);
    if (!found) return undefined;
    const span = spanAt(found.input, found.starts[0], this.steps);
    const value = span && markValueAt(found.input, span);
    if (markTypeOf(value) === this.type || this.mayHoldArrays) return value;
    // An array has come since the index was inspected.
    this.mayHoldArrays = true;
    return this.valueOf({ ...query, filter: allOf(query.filter, { $nor: arrayClauses(this.query.path) }) });
  }
}
