import { Digest } from '../../../bson/digest.js';
import { documentEnd, type DocumentRef } from '../../../bson/documents.js';
import { keyOfDocument } from '../../../bson/ids.js';
import type { Difference } from '../../comparison.js';
import type { Group } from '../../groups.js';
import { differingPaths } from './paths.js';
import type { Sides } from './sides.js';

const digest = new Digest();

/** What the rows of both sides are grouped by: the stored id, or else a digest of the row. */
export function groupKeyOf({ input, start }: DocumentRef, hasIds: boolean): string {
  if (hasIds) return keyOfDocument(input, start);
  digest.ofBytes(input, start, documentEnd(input, start));
  return digest.toString();
}

/** Equal rows without an id are told apart by a number. Those that both sides have come first. */
export function keyOfCopy(groupKey: string, copy: number): string {
  return `${groupKey}#${copy}`;
}

export function groupKeyOfCopy(key: string): string {
  return key.slice(0, key.lastIndexOf('#'));
}

export function differencesOf({ key, rows, stored }: Group, { ids, schema }: Sides): Difference[] {
  const kind = rows.length > stored.length ? 'missing' : 'extra';
  if (!ids) {
    const paired = Math.min(rows.length, stored.length);
    return Array.from({ length: Math.abs(rows.length - stored.length) }, (_, i) => {
      return { key: keyOfCopy(key, paired + i), idKey: undefined, id: undefined, kind, paths: [] };
    });
  }
  if (rows.length === 0 || stored.length === 0) return [{ ...ids.nameOf(key), kind, paths: [] }];
  // The last row with an id wins, and a table must not have one twice.
  const paths = stored.length > 1 ? ['_id'] : differingPaths(rows.at(-1)!, stored[0], schema);
  return paths.length > 0 ? [{ ...ids.nameOf(key), kind: 'different', paths }] : [];
}
