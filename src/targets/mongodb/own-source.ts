import { idOf, type RawDocuments } from '../../bson/documents.js';
import { BsonOutput } from '../../bson/output.js';
import type { Builder, Repair } from '../../codec/builder.js';
import { makeBuilder } from '../../codec/make-builder.js';
import type { StructVector } from '../../codec/types/struct.js';
import type { Source } from '../../mongodb/source.js';
import { stageName } from '../../mongodb/stages.js';
import { Schema } from '../../schema/schema.js';
import { ConfigError } from '../../support/errors.js';
import { isFirstTime } from '../../support/once.js';
import { printable, show } from '../../support/text.js';
import type { Audience } from '../../support/wording.js';
import { hasStoredIds } from '../driver/id-risks.js';
import type { Origin } from '../driver/origin.js';
import { mayConvert, typeAt } from '../id-types.js';
import { differences, documentAt, type Difference, type Located } from './differences.js';
import { idKeyOf, storedDocuments } from './id-keys.js';
import type { WriteSettings } from './options.js';
import { spooled } from './spool.js';
import type { Matching } from './statements.js';

/** Stages that say, as `select` does, which fields are to stay. */
const CHOOSE_FIELDS = ['$project', '$replaceRoot', '$replaceWith', '$group', '$bucket', '$bucketAuto', '$redact'];

/** Whether the user has chosen the rows' fields, and so means the others to go. */
export function choosesFields({ steps, query }: Origin): boolean {
  return (
    steps.some((step) => step === 'select' || step === 'map') ||
    (query?.stages ?? []).some((stage) => CHOOSE_FIELDS.includes(stageName(stage)))
  );
}

/** The paths that a pipeline sets or removes by name. */
function namedPaths({ query }: Origin): string[] {
  return (query?.stages ?? []).flatMap(({ $set, $addFields, $unset }) =>
    $unset ? ([$unset].flat() as string[]) : Object.keys($set ?? $addFields ?? {}),
  );
}

function anyType({ isJob }: Audience): string {
  return isJob ? 'the type any' : 't.any()';
}

function listed(found: readonly Difference[]): string {
  return [...new Set(found.map(({ path }) => path))].slice(0, 5).map(show).join(', ');
}

/** Refuses a write onto the rows' own source that would change it in a way that the user has not asked for. */
export class OwnSourceGuard {
  private readonly named: readonly string[];
  private readonly isCast: boolean;
  private readonly repairs: Repair[] = [];
  private readonly builder: Builder;

  constructor(
    private readonly origin: Origin,
    private readonly target: Source,
    private readonly options: WriteSettings,
  ) {
    this.named = namedPaths(origin);
    this.isCast = origin.steps.includes('cast');
    // A stored document lacks the fields that a stage supplies, or has them in another form.
    const fields = origin.schema.fields.map((field) => ({ ...field, type: field.type.nullable() }));
    this.builder = makeBuilder(new Schema(fields.filter(({ type }) => !type.isRescued)), { repairs: this.repairs });
  }

  /** Throws before the first request. The rows are kept meanwhile, since a second read may give others. */
  check(requests: AsyncIterable<RawDocuments>, matching: Matching | undefined): AsyncIterable<RawDocuments> {
    if (matching) return spooled(this.compared(requests, matching), this.target.collection, 'are checked');
    if (this.isCast || this.isNamed('_id') || this.options.operationType === 'insert') return requests;
    const isSeries = this.origin.base?.type === 'timeseries';
    throw this.refusal(
      `add each row as a second document, since ${isSeries ? 'a time series takes only inserts' : 'the schema has no _id'}`,
      () => `${isSeries ? '' : 'add _id to the schema, or '}say that copies are meant with operationType "insert"`,
    );
  }

  private async *compared(requests: AsyncIterable<RawDocuments>, matching: Matching): AsyncGenerator<RawDocuments> {
    for await (const request of requests) yield this.compare(request, matching).then(() => request);
  }

  private async compare(request: RawDocuments, matching: Matching): Promise<void> {
    const { input, starts } = request;
    const rows = new Map(starts.map((start) => [idKeyOf(input, start, matching.idFields), start]));
    const unmatched = new Map(rows);
    for await (const stored of storedDocuments(this.target, request, matching.idFields)) {
      const start = rows.get(stored.key);
      if (start === undefined) continue;
      unmatched.delete(stored.key);
      this.compareRow(documentAt(stored.input, stored.start), documentAt(input, start), matching);
    }
    unmatched.delete(undefined);
    const [stray] = unmatched.values();
    if (stray === undefined || !matching.upsert || this.isCast || !hasStoredIds(this.origin)) return;
    for (const path of matching.idFields) {
      const type = typeAt(this.origin.schema, path);
      if (!type || !mayConvert(type) || this.isNamed(path)) continue;
      throw this.refusal(
        `add a document: none has the ${printable(path)} ${show(idOf(input, stray, path))}, so reading it as ${type} has changed it, or its document has just gone`,
        (audience) => `declare ${printable(path)} as the type that it has, or as ${anyType(audience)}`,
      );
    }
  }

  private compareRow(stored: Located, row: Located, { operation }: Matching): void {
    // An update leaves alone the top-level fields that the row lacks.
    const isTouched = (path: string): boolean =>
      operation === 'replace' || !!row.input.field(row.at, path.split('.')[0]);
    const found = [...differences(stored, row, this.options.ignoreNullValues)].filter(
      ({ path }) => !`${path}.`.startsWith('_id.') && !this.isNamed(path) && isTouched(path),
    );
    if (found.length === 0) return;
    const document = `the document with _id ${show(idOf(stored.input, stored.at))}`;
    const lost = found.filter(({ kind }) => kind === 'lost');
    if (lost.length > 0) {
      throw this.refusal(
        `remove fields that the schema lacks: ${document} would lose ${listed(lost)}`,
        ({ isJob }) =>
          `${operation === 'replace' ? 'write with operationType "update", ' : ''}add the fields or ${isJob ? 'a rescued field' : 't.rescued()'} to the schema, or choose the fields that stay with ${isJob ? 'a $project in the pipeline' : 'select()'}`,
      );
    }
    if (this.isCast) return;
    const converted = this.conversionsOf(stored).filter(({ path, kind }) =>
      found.some((each) => each.path === path && each.kind === kind),
    );
    const changed = converted.filter(({ kind }) => kind !== 'retyped');
    if (changed.length > 0) {
      throw this.refusal(
        `change values that the schema converts: ${document} would get another ${listed(changed)}`,
        ({ isJob }) =>
          `declare the fields as the types that they have, or say that the change is meant with ${isJob ? 'a $set in the pipeline' : 'cast()'}`,
      );
    }
    if (converted.length === 0 || !isFirstTime(this, 'numbersRetyped')) return;
    this.target.connection.logger.warn(
      (audience) =>
        `${printable(this.target.collection)} is the reader's own source, and the write gives equal numbers the schema's type or scale, such as ${listed(converted)} in ${document}. Declare such fields as ${anyType(audience)} to leave them as they are.`,
      'numbersRetyped',
      { target: this.target.collection },
    );
  }

  /** What the schema alone does to a document. Any other difference comes from an option, a model or another writer. */
  private conversionsOf(stored: Located): Difference[] {
    const { builder } = this;
    builder.rewind(0);
    builder.reserve(1);
    this.repairs.length = 0;
    builder.decode(stored.input, stored.tag, stored.at, stored.end, 0);
    const output = new BsonOutput();
    (builder.finish(1) as StructVector).encodeValue(0, output);
    return [...differences(stored, documentAt(output.toInput(), 0))];
  }

  private isNamed(path: string): boolean {
    return this.named.some((named) => `${path}.`.startsWith(`${named}.`));
  }

  private refusal(harm: string, remedy: (audience: Audience) => string): ConfigError {
    return new ConfigError(
      (audience) =>
        `${printable(this.target.collection)} is the reader's own source, and the write would ${harm}. Nothing was written. Check the writer's connection and target. To write there, ${remedy(audience)}.`,
      { reason: 'targetIsSource', facts: { target: this.target.collection } },
    );
  }
}
