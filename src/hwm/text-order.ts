import { spanAt } from '../bson/documents.js';
import { Tag } from '../bson/tags.js';
import { serverCodeOf } from '../mongodb/driver-errors.js';
import { allOf, type Query } from '../mongodb/query.js';
import { printable, quote } from '../support/text.js';
import type { MarkField } from './field.js';
import { disorderlyDateIn } from './text-dates.js';
import type { MarkValue } from './value.js';

/** An idle run should cost the server next to nothing, and the first may look further. */
const LOOKED_AT = { first: 50, later: 4 };
const NUMBER = /^[+-]?\d+(\.\d+)?$/;
const ZONED_TIME = /^\d{4}-\d\d-\d\d[T ][\d:.]+ ?(Z|[+-]\d\d(?::?\d\d)?)$/;

const byNumbers = new Intl.Collator('en', { numeric: true });

/** The order that people mean, or 0 for two texts of different patterns. Random ids, such as hex, have no such order. */
function compareAsMeant(a: string, b: string): number {
  if (NUMBER.test(a) && NUMBER.test(b)) return Number(a) - Number(b);
  if (ZONED_TIME.test(a) && ZONED_TIME.test(b)) return Date.parse(a) - Date.parse(b) || 0;
  const [patternA, patternB] = [a, b].map((text) => text.replace(/\d+/g, '0'));
  return patternA === patternB && a.length !== b.length ? byNumbers.compare(a, b) : 0;
}

/** The highest values and those of the newest documents, which lie below the mark if the order is wrong. */
async function recentTexts(field: MarkField, limit: number): Promise<string[]> {
  const { source, where, path } = field.query;
  const filter = allOf(where, field.within({}));
  const { projection } = field;
  const queries: Query[] = [
    { filter, sort: { [path]: -1 }, limit, projection },
    { filter: {}, hint: { $natural: -1 }, stages: [{ $limit: limit }, { $match: filter }, { $project: projection }] },
  ];
  const texts: string[] = [];
  try {
    for (const query of queries) {
      for await (const { input, starts } of source.replies(query)) {
        for (const span of starts.map((start) => spanAt(input, start, field.steps)))
          if (span?.tag === Tag.String) texts.push(input.text(span.at, span.end));
      }
    }
  } catch (error) {
    // A text search, and some views, cannot be read backwards.
    if (serverCodeOf(error) === undefined) throw error;
  }
  return texts;
}

async function faultIn(field: MarkField, texts: readonly string[]): Promise<string | undefined> {
  const pairs = texts.flatMap((a) => texts.filter((b) => b < a && compareAsMeant(a, b) < 0).map((b) => [a, b]));
  if (pairs.length > 0) {
    const [earlier, later] = pairs[0];
    // A collation with numericOrdering has it right.
    if ((await field.order(pairs[0])).compare(later, earlier) < 0)
      return `${quote(later)} lies below ${quote(earlier)}`;
  }
  const zones = new Map(texts.map((text) => [ZONED_TIME.exec(text)?.[1].replace(/^[+-]00:?(00)?$/, 'Z'), text]));
  zones.delete(undefined);
  const [first, second] = zones.values();
  if (second !== undefined)
    return `times with differing offsets, such as ${quote(first)} and ${quote(second)}, are not in the order of time`;
  const date = disorderlyDateIn(texts);
  return date && `dates such as ${quote(date)} are not in the order of time`;
}

/** A text that is meant as a number or a time can land below the mark, and is then never read. */
export async function warnIfTextSortsWrongly(field: MarkField, mark: MarkValue | undefined): Promise<void> {
  const { source, path } = field.query;
  const texts = new Set(await recentTexts(field, LOOKED_AT[mark === undefined ? 'first' : 'later']));
  if (typeof mark === 'string') texts.add(mark);
  const fault = await faultIn(field, [...texts]);
  if (fault === undefined) return;
  const message =
    `${printable(source.collection)} stores ${printable(path)} as text, so the mark follows the order of text, in which ${fault}. ` +
    'New documents that land below the mark are not read. Follow a field that is stored as a number or a date.';
  source.connection.logger.warn(message, 'textOrder', { collection: source.collection, path });
}
