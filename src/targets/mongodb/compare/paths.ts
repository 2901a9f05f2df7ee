import type { BsonInput, Element } from '../../../bson/input.js';
import { Tag } from '../../../bson/tags.js';
import { documentAt, type Located } from '../differences.js';
import type { DocumentRef } from '../id-keys.js';
import type { Rules } from './rules.js';

/** A row that differs everywhere is reported by its first paths. */
const MAX_PATHS = 20;

type Fields = Map<string, Located>;

/** A repeated name is made unique with trailing NULs, which no BSON name holds. */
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
  const own = row.input.elements(row.at);
  const theirs = stored.input.elements(stored.at);
  const isAlike = own.map((field, i) => i < theirs.length && isSameField(row.input, field, stored.input, theirs[i]));
  const isUnlike = (_: Element, i: number): boolean => !isAlike[i];
  return [byName(row.input, own.filter(isUnlike)), byName(stored.input, theirs.filter(isUnlike))];
}

function isSameField({ bytes: left }: BsonInput, a: Element, { bytes: right }: BsonInput, b: Element): boolean {
  if (a.tag !== b.tag || a.end - a.nameAt !== b.end - b.nameAt) return false;
  for (let at = a.nameAt, shift = b.nameAt - at; at < a.end; at++) if (left[at] !== right[at + shift]) return false;
  return true;
}

/** For rows that are merged, the later value wins. */
function mergedFields(rows: readonly DocumentRef[], { input, start }: DocumentRef): [Fields, Fields] {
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
  const [own, theirs] = unlikeFields(row, stored);
  let isExplained = false;
  for (const name of new Set([...own.keys(), ...theirs.keys()])) {
    const inner = row.tag === Tag.Array ? `${path}[${name}]` : `${path}.${name}`;
    for (const found of pathsOfValue(own.get(name), theirs.get(name), inner, rules)) {
      isExplained = true;
      yield found;
    }
  }
  // To a query, an embedded document with its fields in another order is another value.
  if (!isExplained && !rules.reorders) yield path;
}

/** Where a document is not what these rows would make of it, written one after another. */
export function differingPaths(rows: readonly DocumentRef[], stored: DocumentRef, rules: Rules): string[] {
  const [own, theirs] =
    rows.length > 1
      ? mergedFields(rows, stored)
      : unlikeFields(documentAt(rows[0].input, rows[0].start), documentAt(stored.input, stored.start));
  const names = new Set([...own.keys(), ...(rules.written ? rules.unset : theirs.keys())]);
  // A document that a row has matched keeps its _id, unless it mirrors the source's.
  if (!own.has('_id') || rules.idFields.length === 0 || (rules.matching && !rules.matching.mirrored))
    names.delete('_id');
  const paths: string[] = [];
  for (const name of names) {
    if (!own.has(name) && !theirs.has(name)) continue;
    for (const path of pathsOfValue(own.get(name), theirs.get(name), name, rules))
      if (paths.push(path.replaceAll('\0', '')) === MAX_PATHS) return paths;
  }
  return paths;
}
