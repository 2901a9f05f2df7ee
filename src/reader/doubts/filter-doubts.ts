import { describeBson } from '../../bson/mismatch.js';
import { serializeValue } from '../../bson/serialize.js';
import { Tag } from '../../bson/tags.js';
import { clausesOf, type Clause } from '../../mongodb/clauses.js';
import type { Query } from '../../mongodb/query.js';
import type { Source } from '../../mongodb/source.js';
import { leadingFilters, scansCollection } from '../../mongodb/stages.js';
import { printable, quote, show } from '../../support/text.js';
import { Specimens } from './specimens.js';

/** The types within which a query compares, under the names that `$type` knows. */
const COMPARABLE = new Map<number, string>([
  ...[Tag.Double, Tag.Int32, Tag.Int64, Tag.Decimal].map((tag) => [tag, 'number'] as const),
  [Tag.String, 'string'],
  [Tag.Symbol, 'string'],
  [Tag.Boolean, 'bool'],
  [Tag.Date, 'date'],
  [Tag.Timestamp, 'timestamp'],
  [Tag.ObjectId, 'objectId'],
  [Tag.Binary, 'binData'],
]);

/** A long `$in` has one kind of mistake, if any. */
const MOST_VALUES = 100;

/** How to write `value` for a field of the stored type. */
function respelt(value: unknown, storedType: string): string {
  const text = value instanceof Date ? value.toISOString() : String(value);
  if (storedType === 'string') return `Write it as a text, ${quote(text)}`;
  if (storedType === 'number' && /^-?\d+(\.\d+)?$/.test(text)) return `Write ${text}, without quotes`;
  if (storedType === 'bool') return 'Write true or false, without quotes';
  if (storedType === 'objectId' && /^[0-9a-f]{24}$/i.test(text))
    return `Write { $oid: ${quote(text)} }, or an ObjectId`;
  if (storedType === 'binData' && /^[0-9a-f-]{36}$/i.test(text)) return `Write { $uuid: ${quote(text)} }, or a UUID`;
  if (storedType !== 'date') return 'Give a value of that type';
  const time = /^\d{4}-\d\d-\d\d$/.test(text) ? `${text}T00:00:00Z` : text;
  return `Write { $date: ${quote(/^\d{4}-.*(Z|[+-]\d\d:?\d\d)$/.test(time) ? time : '2024-01-31T00:00:00Z')} }, or a Date`;
}

async function unknownField({ path, allowsMissing }: Clause, specimens: Specimens): Promise<string | undefined> {
  const nearest = specimens.nearest(path.split('.'));
  // A filter such as { deletedAt: null } is right before the first document has that field.
  if (allowsMissing && nearest === undefined) return undefined;
  const exists = await specimens.hasAny({ [path]: { $exists: true } });
  if (exists ?? nearest === undefined) return undefined;
  const remedy = nearest === undefined ? 'Check its name.' : `Did you mean ${quote(nearest)}?`;
  return `names the field ${quote(path)}, which no document ${exists === false ? 'has' : 'that was looked at has'}. ${remedy}`;
}

async function doubtAbout(clause: Clause, specimens: Specimens): Promise<string | undefined> {
  const { path, values } = clause;
  const found = specimens.valuesAt(path.split('.'));
  if (found.length === 0) return unknownField(clause, specimens);
  const stored = found.filter(({ tag }) => COMPARABLE.has(tag));
  const known = new Set(stored.map(({ tag }) => COMPARABLE.get(tag)));
  if (known.size === 0) return undefined;
  const given = values
    .slice(0, MOST_VALUES)
    .map((value) => ({ value, type: COMPARABLE.get(serializeValue(value).tag) }));
  for (const { value, type } of given) {
    // A list such as [5, "5"] names both spellings on purpose.
    const hasTwin = given.some((other) => known.has(other.type) && String(other.value) === String(value));
    if (type === undefined || known.has(type) || hasTwin) continue;
    known.add(type);
    if (await specimens.hasAny({ [path]: { $type: type } })) continue;
    const [example] = stored;
    return (
      `compares ${printable(path)} with ${show(value)}, but that field holds values such as ${describeBson(example.input, example)}, ` +
      `and MongoDB compares only values of one type. ${respelt(value, COMPARABLE.get(example.tag)!)}.`
    );
  }
  return undefined;
}

/** MongoDB takes a misspelt field, or a value of the wrong type, for a condition that no document meets. */
export async function warnOfDoubtfulFilters(source: Source, { filter, stages }: Query): Promise<void> {
  const clauses = [filter, ...leadingFilters(stages)].flatMap((part) => clausesOf(part));
  if (clauses.length === 0 || !scansCollection(stages)) return;
  const specimens = await Specimens.of(source);
  const doubted = new Set<string>();
  for (const clause of specimens.isEmpty ? [] : clauses) {
    const doubt = doubted.has(clause.path) ? undefined : await doubtAbout(clause, specimens);
    if (doubt === undefined) continue;
    doubted.add(clause.path);
    source.connection.logger.warn(`${printable(source.collection)}: the filter ${doubt}`);
  }
}
