import type { Difference } from '../../comparison.js';
import type { DocumentRef } from '../id-keys.js';
import type { Group } from '../../groups.js';
import { contentKey, isContentKey, nameOf, numbered } from './row-keys.js';
import { differingPaths } from './paths.js';
import type { Rules } from './rules.js';

export interface Finding {
  readonly difference: Difference;
  /** What the writer would send for it. None for an extra document. */
  readonly rows: readonly DocumentRef[];
  readonly stored: DocumentRef | undefined;
  /** Whether it is one more document for an id that the source has. */
  readonly isDuplicate: boolean;
}

/** The rows that make one document, and the documents, that are left when all that agree have been paired off. */
interface Unpaired {
  readonly made: (readonly DocumentRef[])[];
  readonly stored: readonly DocumentRef[];
}

/** What is wrong under one key. */
export function findingsOf(group: Group, rules: Rules): Finding[] {
  const merges = rules.matching !== undefined && !isContentKey(group.key);
  const { made, stored } = merges ? unpairedOfOne(group, rules) : unpairedOfMany(group, rules);
  // Those that agree have the first numbers, so that repairing one row leaves the number of the next as it was.
  const paired = group.stored.length - stored.length;
  return Array.from({ length: Math.max(made.length, stored.length) }, (_, i) => {
    const rows = made.at(i) ?? [];
    const document = stored.at(i);
    const kind = !document ? 'missing' : rows.length > 0 ? 'different' : 'extra';
    const { key, idKey, id } = nameOf(numbered(group.key, paired + i), rows.at(-1) ?? document!, rules.idFields);
    const paths = kind === 'different' ? differingPaths(rows, document!, rules) : [];
    const isDuplicate = kind === 'extra' && group.rows.length > 0;
    return { difference: { key, idKey, id, kind, paths }, rows, stored: document, isDuplicate };
  });
}

/** All rows with the id go into one document. */
function unpairedOfOne({ rows, stored }: Group, rules: Rules): Unpaired {
  if (rows.length === 0 || (stored.length === 0 && !rules.matching!.upsert)) return { made: [], stored };
  const last = rules.written && !rules.matching!.mirrored ? rows : rows.slice(-1);
  const outcomes = rules.ordered || rows.length === 1 ? [last] : [last, ...rows.map((row) => [row])];
  const document = stored.find((each) => outcomes.some((outcome) => differingPaths(outcome, each, rules).length === 0));
  return { made: document ? [] : [last], stored: stored.filter((each) => each !== document) };
}

/** Each row has a document of its own. */
function unpairedOfMany({ rows, stored }: Group, rules: Rules): Unpaired {
  const alike = new Map<string, DocumentRef[]>();
  for (const each of stored.toReversed()) {
    const key = contentKey(each, rules);
    if (!alike.get(key)?.push(each)) alike.set(key, [each]);
  }
  const lone = rows.filter((row) => {
    const candidates = alike.get(contentKey(row, rules)) ?? [];
    const at = candidates.findLastIndex((each) => differingPaths([row], each, rules).length === 0);
    if (at >= 0) candidates.splice(at, 1);
    return at < 0;
  });
  return { made: lone.map((row) => [row]), stored: [...alike.values()].flat() };
}
