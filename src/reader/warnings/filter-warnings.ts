import type { BSONRegExp } from 'mongodb';
import { bsonClassOf, entriesOf } from '../../bson/adopt.js';
import { describeBson } from '../../bson/mismatch.js';
import { serializeValue } from '../../bson/serialize.js';
import { Tag } from '../../bson/tags.js';
import { unwrapNumber } from '../../codec/exact-numbers.js';
import { clausesOf, type Clause } from '../../mongodb/clauses.js';
import type { Query } from '../../mongodb/query.js';
import type { Source } from '../../mongodb/source.js';
import { leadingFilters, scansCollection } from '../../mongodb/stages.js';
import { getOrAdd, type Fields } from '../../support/objects.js';
import { printable, quote, show } from '../../support/text.js';
import { Probe, type ProbedValue } from './probe.js';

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
const MAX_VALUES = 100;

/** Operators without their `$`. Those of the second list are common names of fields too. */
const BARE_OPERATOR = /^(eq|ne|[gl]te?|n?in|and|n?or|not|exists|regex|elemMatch|expr)$/;
const BARE_WORD = /^(all|size|type|mod|date|oid|uuid|number(Int|Long|Double|Decimal))$/;

/** All that a filter asks of one field. */
interface FieldFilter {
  readonly path: string;
  readonly clauses: readonly Clause[];
  readonly filter: Fields;
}

function textOf(value: unknown): string {
  return value instanceof Date ? value.toISOString() : String(value);
}

function isSameValue(a: unknown, b: unknown): boolean {
  return a instanceof Date || b instanceof Date
    ? +new Date(textOf(a)) === +new Date(textOf(b))
    : textOf(a) === textOf(b);
}

/** What programs store for "nothing". */
function isBlank(value: unknown): boolean {
  const number = unwrapNumber(value);
  return number === undefined ? value === null || value === '' || value === false : Number(number) === 0;
}

function withDollar(name: string): string {
  return `An operator starts with $: write $${name}.`;
}

/** How to write `value` for a field of the stored type. */
function respelt(value: unknown, storedType: string): string {
  const text = textOf(value);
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

async function unknownField({ path, clauses, filter }: FieldFilter, probe: Probe): Promise<string | undefined> {
  const steps = path.split('.');
  const last = steps.at(-1)!;
  const nearest = probe.nearest(steps);
  const advice = BARE_OPERATOR.test(last) ? withDollar(last) : nearest && `Did you mean ${quote(nearest)}?`;
  // A filter such as { deletedAt: null } is right before the first document has that field.
  if (advice === undefined && clauses.some(({ allowsMissing }) => allowsMissing)) return undefined;
  const exists = await probe.hasAny({ [path]: { $exists: true } });
  if (exists ?? advice === undefined) return undefined;
  // So is an $or that documents meet in another way.
  if (advice === undefined && (await probe.hasAny(filter))) return undefined;
  return `names the field ${quote(path)}, which no document ${exists === false ? 'has' : 'that was looked at has'}. ${advice ?? 'Check its name.'}`;
}

async function missingDollar(path: string, values: readonly unknown[], probe: Probe): Promise<string | undefined> {
  const names = new Set(values.flatMap((value) => entriesOf(value)?.[0]?.[0] ?? []));
  for (const name of names) {
    if (!BARE_OPERATOR.test(name) && !BARE_WORD.test(name)) continue;
    const found = probe.valuesAt(path.split('.'));
    const holdsDocuments = found.some(({ tag }) => tag === Tag.Document);
    if (holdsDocuments && (BARE_WORD.test(name) || probe.valuesAt([...path.split('.'), name]).length > 0)) continue;
    if (await probe.hasAny({ [`${path}.${name}`]: { $exists: true } })) continue;
    return `compares ${printable(path)} with a document that has the field ${quote(name)}. ${withDollar(name)}`;
  }
  return undefined;
}

function describeMismatch(path: string, value: unknown, example: ProbedValue): string {
  const storedType = COMPARABLE.get(example.tag)!;
  const holds = `but that field holds values such as ${describeBson(example.input, example)}`;
  if (bsonClassOf(value) !== 'BSONRegExp')
    return `compares ${printable(path)} with ${show(value)}, ${holds}, and MongoDB compares only values of one type. ${respelt(value, storedType)}.`;
  return (
    `matches ${printable(path)} against the pattern ${show((value as BSONRegExp).pattern)}, ${holds}, and a pattern matches only text. ` +
    'Give a value of that type, or a range with $gte and $lt.'
  );
}

async function wrongType(
  { path, clauses }: FieldFilter,
  values: readonly unknown[],
  probe: Probe,
): Promise<string | undefined> {
  const stored = probe.valuesAt(path.split('.')).filter(({ tag }) => COMPARABLE.has(tag));
  const known = new Set(stored.map(({ tag }) => COMPARABLE.get(tag)));
  if (known.size === 0) return undefined;
  const given = values.map((value) => {
    const { tag } = serializeValue(value);
    return { value, type: tag === Tag.Regex ? 'string' : COMPARABLE.get(tag) };
  });
  const fitting = given.filter(({ type }) => known.has(type));
  // [null, "", 0, false] and { $ne: "" } list the ways to say "nothing", whichever of them occur.
  const listsBlanks = fitting.length > 0 || values.filter(isBlank).length > 1;
  const excludesEmpty = clauses.some((clause) => clause.allowsMissing && clause.values.includes(''));
  for (const { value, type } of given) {
    if (type === undefined || known.has(type)) continue;
    if (isBlank(value) && (listsBlanks || (value === '' && excludesEmpty))) continue;
    // A list such as [5, "5"] names both spellings on purpose.
    if (fitting.some((other) => isSameValue(other.value, value))) continue;
    known.add(type);
    const types = bsonClassOf(value) === 'BSONRegExp' ? ['string', 'symbol', 'regex'] : type;
    if (!(await probe.hasAny({ [path]: { $type: types } }))) return describeMismatch(path, value, stored[0]);
  }
  return undefined;
}

async function faultIn(field: FieldFilter, probe: Probe): Promise<string | undefined> {
  const { path, clauses } = field;
  if (probe.valuesAt(path.split('.')).length === 0) return unknownField(field, probe);
  const values = clauses.flatMap((clause) => clause.values.slice(0, MAX_VALUES)).slice(0, 10 * MAX_VALUES);
  return (await missingDollar(path, values, probe)) ?? wrongType(field, values, probe);
}

function byField(filter: Fields): FieldFilter[] {
  const byPath = new Map<string, Clause[]>();
  for (const clause of clausesOf(filter)) getOrAdd(byPath, clause.path, () => []).push(clause);
  return Array.from(byPath, ([path, clauses]) => ({ path, clauses, filter }));
}

/** MongoDB takes a misspelt field, or a value of the wrong type, for a condition that no document meets. */
export async function warnOfSuspectFilters(source: Source, { filter, stages }: Query): Promise<void> {
  const fields = [filter, ...leadingFilters(stages)].flatMap((part) => byField(part as Fields));
  if (fields.length === 0 || !scansCollection(stages)) return;
  const { collection, connection } = source;
  const probe = await Probe.of(source);
  const warned = new Set<string>();
  for (const field of probe.isEmpty ? [] : fields) {
    const fault = warned.has(field.path) ? undefined : await faultIn(field, probe);
    if (fault === undefined) continue;
    warned.add(field.path);
    const message = `${printable(collection)}: the filter ${fault}`;
    connection.logger.warn(message, 'suspectFilter', { collection, path: field.path });
  }
}
