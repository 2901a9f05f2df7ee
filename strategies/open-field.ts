import { MarkField } from '../src/hwm/field.js';
import type { FieldRequest } from '../src/hwm/request.js';
import { findStray } from '../src/hwm/strays.js';
import { warnIfTextSortsWrongly } from '../src/hwm/text-order.js';
import { MARK_TYPES, markTypeOf, type MarkType, type MarkValue } from '../src/hwm/value.js';
import { allOf } from '../src/mongodb/query.js';
import { spelling } from '../src/schema/spelling.js';
import { HWMError } from '../src/support/errors.js';
import { printable, quote, show } from '../src/support/text.js';
import { settingsFor } from './mark-settings.js';
import type { Plan } from './plan.js';
import { foreignMark } from './stored-mark.js';

async function typesPresent(request: FieldRequest, candidates: readonly MarkType[]): Promise<MarkField[]> {
  const present: MarkField[] = [];
  for (const type of candidates) {
    const field = new MarkField(request, type);
    if ((await field.highest()) !== undefined) present.push(field);
  }
  return present;
}

/** The type that most documents have. With no documents, one that the options suit. */
async function detectType(request: FieldRequest, plan: Plan): Promise<MarkType> {
  const { types, source, where, options } = request;
  if (types.length === 1) return types[0];
  const present = await typesPresent(request, types);
  if (present.length === 1) return present[0].type;
  if (present.length > 1) {
    const counts = await Promise.all(present.map((field) => source.count({ filter: allOf(where, field.within({})) })));
    return present[counts.indexOf(Math.max(...counts))].type;
  }
  const suitsOptions = (type: MarkType): boolean => {
    try {
      return Boolean(settingsFor(type, plan, options));
    } catch {
      return false;
    }
  };
  return types.find(suitsOptions) ?? types[0];
}

/** Settles the type of a reader's field, and warns if it has no index. */
export async function openField(request: FieldRequest, plan: Plan, mark: MarkValue | undefined): Promise<MarkField> {
  const { source, path } = request;
  const field = new MarkField(request, markTypeOf(mark) ?? (await detectType(request, plan)));
  if (field.type === 'string' && !request.isTextExpected) {
    const message = `${printable(source.collection)} stores ${printable(path)} as text, so the mark follows the order of text, in which "10" lies below "9". Follow a field that is stored as a number or a time.`;
    source.connection.logger.warn(message, 'textOrder', { collection: source.collection, path });
  } else if (field.type === 'string') {
    await warnIfTextSortsWrongly(field, mark);
  }
  if ((await field.inspectIndex()) === 'unindexed') {
    const message =
      `${printable(source.collection)} has no index on ${printable(path)}, so each run scans the whole collection. ` +
      `Create one: db.getCollection(${quote(source.collection)}).createIndex({ ${quote(path)}: 1 })`;
    source.connection.logger.warn(message, 'indexMissing', { collection: source.collection, path });
  }
  return field;
}

/** A collection that was emptied and numbered afresh would give nothing until it had caught up with its mark. */
export async function warnIfBelowMark(field: MarkField, name: string, mark: MarkValue): Promise<void> {
  const { source, where } = field.query;
  // Under a filter it is normal for the top documents to stop matching.
  const highest = Object.keys(where).length === 0 ? await field.highest() : undefined;
  if (highest === undefined || (await field.order([highest, mark])).compare(highest, mark) >= 0) return;
  const message = `${printable(source.collection)}: the highest value, ${show(highest)}, lies below the mark ${quote(name)} at ${show(mark)}. If the collection was rebuilt, reset the mark.`;
  source.connection.logger.warn(message, 'sourceBelowMark', { collection: source.collection, mark: name });
}

/** A capped collection drops its oldest documents, whether or not a run has read them. */
export async function warnIfOverrun(field: MarkField, name: string, mark: MarkValue): Promise<void> {
  const { source } = field.query;
  if (!source.isCapped) return;
  const oldest = await new MarkField({ ...field.query, where: {} }, field.type).lowest();
  if (oldest === undefined || (await field.order([oldest, mark])).compare(oldest, mark) <= 0) return;
  const message =
    `${printable(source.collection)} is capped, and has dropped every document up to the mark ${quote(name)} at ${show(mark)}. ` +
    `Any between that and ${show(oldest)} are gone unread. Run the job more often, or make the collection larger.`;
  source.connection.logger.warn(message, 'cappedOverrun', { collection: source.collection, mark: name });
}

export function warnOfFutureMark({ source, name }: FieldRequest, value: MarkValue): void {
  const message =
    `${printable(source.collection)}: the mark ${quote(name)} goes to ${show(value)}, which is ahead of the server's clock. ` +
    'Documents with earlier times will not be read. Remove "grace: false" to guard against that.';
  source.connection.logger.warn(message, 'markInFuture', { collection: source.collection, mark: name });
}

/** `.coerce()` makes rows of such documents, so they look fit for a mark. Skipping them as strays would skip them all. */
async function refuseCoercedText({ type }: MarkField, request: FieldRequest): Promise<void> {
  const { source, path, name, options } = request;
  const text = await new MarkField(request, 'string').highest();
  const isMixed = (await new MarkField(request, type).highest()) !== undefined;
  if (text === undefined || options.onStray === 'always' || (isMixed && options.onStray !== 'error')) return;
  throw new HWMError(
    (audience) =>
      `${printable(source.collection)} stores ${printable(path)} as text, such as ${show(text)}. The schema converts that for rows, but the mark ${quote(name)} follows stored values and cannot place it. ` +
      `Follow a field that is stored as a ${type}, convert the documents, or declare the field ${spelling(audience, 'string')} if its text sorts in the right order.`,
    { reason: 'strayFound', facts: { collection: source.collection, mark: name, path } },
  );
}

/** As `findStray`, but a field whose every value has changed type is no matter for `onStray`. */
export async function findStrayOf(
  field: MarkField,
  request: FieldRequest,
  hasMark: boolean,
): Promise<string | undefined> {
  const stray = await findStray(field);
  if (stray !== undefined && request.isCoerced) await refuseCoercedText(field, request);
  if (stray === undefined || !hasMark || (await field.highest()) !== undefined) return stray;
  const [other] = await typesPresent(request, MARK_TYPES);
  if (!other) return stray;
  throw foreignMark(
    request.name,
    `has the type ${field.type}, but ${printable(request.path)} now holds the type ${other.type}`,
  );
}
