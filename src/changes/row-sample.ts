import type { IdKey } from '../bson/ids.js';
import { isPlainObject } from '../support/objects.js';

export const OLD_ROWS = 8;
/** The sample is saved about once a second, and must stay small. */
export const MAX_KEY_BYTES = 256;

export interface SampledRow {
  /** The `_id` as the source has it. */
  readonly key: IdKey;
  /** What the target gave for the row once it was written. Undefined for one that it was right not to have. */
  readonly stamp?: string;
  /** Set if its document is gone, and `onDelete` has kept it. The user may remove it at any time. */
  readonly isDeleted?: true;
  /** Set once the row has been found missing though its document had not changed. */
  readonly isLost?: true;
}

/** A few rows of a target. Each must stay as it was written until its document changes. */
export interface RowSample {
  /** Of the reader's query and schema. After an edit of those, a repair may change any row. */
  readonly readerHash: string;
  /** The server that gave the stamps. Absent while the rows have none, and are only known to be there. */
  readonly server?: string;
  /** The cluster time, in decimal, up to which the rows had every change. */
  readonly time: string;
  /** Rows that stay for as long as they can. An emptied target lacks them. */
  readonly old: readonly SampledRow[];
  /** The latest rows and deletes. A restored target lacks them. */
  readonly recent: readonly SampledRow[];
}

/** Of rows that a comparison has found or put in a target, after the cluster time `time`. The next window stamps them. */
export function unstampedSample(keys: readonly IdKey[], time: string): string {
  return packSample({ readerHash: '', time, old: keys.map((key) => ({ key })), recent: [] });
}

export function packSample(sample: RowSample): string {
  const toText = (key: IdKey): string => Buffer.from(key, 'latin1').toString('base64');
  return JSON.stringify(sample, (name, value) => (name === 'key' ? toText(value) : value));
}

/** Leaves out the rows of `changed`. Undefined if the text is absent or damaged. */
export function unpackSample(text: string | undefined, changed: ReadonlySet<IdKey>): RowSample | undefined {
  const toKey = (base64: string): IdKey => Buffer.from(base64, 'base64').toString('latin1');
  const unchanged = (rows: unknown): SampledRow[] =>
    (rows as SampledRow[]).filter(({ key }) => key.length > 0 && !changed.has(key));
  try {
    const raw: unknown = JSON.parse(text ?? '', (name, value) => (name === 'key' ? toKey(value) : value));
    if (!isPlainObject(raw) || !/^\d+$/.test(String(raw.time))) return undefined;
    return { ...(raw as unknown as RowSample), old: unchanged(raw.old), recent: unchanged(raw.recent) };
  } catch {
    return undefined;
  }
}
