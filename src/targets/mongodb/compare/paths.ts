import type { BsonInput, Element } from '../../../bson/input.js';
import { Tag } from '../../../bson/tags.js';
import { documentAt, type Located } from '../differences.js';
import type { Held } from './names.js';
import type { Rules } from './rules.js';

/** A row that differs everywhere is told by its first paths. */
const MAX_PATHS = 20;

type Fields = Map<string, Located>;

/** A name that a document repeats gets a zero, which no name has, for each time that it came before. */
function byName(input: BsonInput, elements: readonly Element[]): Fields {
  const fields: Fields = new Map();
  for (const element of elements) {
    let name = input.name(element);
    while (fields.has(name)) name += '\0';
    fields.set(name, { tag: element.tag, at: element.at, end: element.end, input });
  }
  return fields;
}

function isSame(a: Located, b: Located): boolean {
  return a.tag === b.tag && a.input.bytes.compare(b.input.bytes, b.at, b.end, a.at, a.end) === 0;
}

/** The fields of two documents, without those that are the same in the same place. Most are, and names are slow to make. */
function unlikeFields(row: Located, stored: Located): [Fields, Fields] {
  const [own, twins] = [row.input.elements(row.at), stored.input.elements(stored.at)];
  const isAlike = own.map((field, i) => i < twins.length && isSameField(row.input, field, stored.input, twins[i]));
  return [
    byName(
      row.input,
      own.filter((_, i) => !isAlike[i]),
    ),
    byName(
      stored.input,
      twins.filter((_, i) => !isAlike[i]),
    ),
  ];
}

function isSameField({ bytes: left }: BsonInput, a: Element, { bytes: right }: BsonInput, b: Element): boolean {
  if (a.tag !== b.tag || a.end - a.nameAt !== b.end - b.nameAt) return false;
  for (let at = a.nameAt, shift = b.nameAt - at; at < a.end; at++) if (left[at] !== right[at + shift]) return false;
  return true;
}

/** For rows that are merged, the later has its way. */
function mergedFields(rows: readonly Held[], { input, start }: Held): [Fields, Fields] {
  const own = new Map(rows.flatMap((row) => [...byName(row.input, row.input.elements(row.start))]));
  return [own, byName(input, input.elements(start))];
}

function* pathsOfValue(
  row: Located | undefined,
  stored: Located | undefined,
  path: string,
  rules: Rules,
): Generator<string> {
  if (row && stored && isSame(row, stored)) return;
  if (!row || row.tag !== stored?.tag || (row.tag !== Tag.Document && row.tag !== Tag.Array)) return yield path;
  const [own, twins] = unlikeFields(row, stored);
  let isExplained = false;
  for (const name of new Set([...own.keys(), ...twins.keys()])) {
    const inner = row.tag === Tag.Array ? `${path}[${name}]` : `${path}.${name}`;
    for (const found of pathsOfValue(own.get(name), twins.get(name), inner, rules)) {
      isExplained = true;
      yield found;
    }
  }
  // To a query, an embedded document with its fields in another order is another value.
  if (!isExplained && !rules.reorders) yield path;
}

/** Where a document is not what these rows would make of it, written one after another. */
export function differingPaths(rows: readonly Held[], stored: Held, rules: Rules): string[] {
  const [own, twins] =
    rows.length > 1
      ? mergedFields(rows, stored)
      : unlikeFields(documentAt(rows[0].input, rows[0].start), documentAt(stored.input, stored.start));
  const names = new Set([...own.keys(), ...(rules.written ? rules.unset : twins.keys())]);
  // A document that a row has matched keeps its _id, unless it mirrors the source's.
  if (!own.has('_id') || rules.idFields.length === 0 || (rules.matching && !rules.matching.mirrored))
    names.delete('_id');
  const paths: string[] = [];
  for (const name of names) {
    if (!own.has(name) && !twins.has(name)) continue;
    for (const path of pathsOfValue(own.get(name), twins.get(name), name, rules))
      if (paths.push(path.replaceAll('\0', '')) === MAX_PATHS) return paths;
  }
  return paths;
}
