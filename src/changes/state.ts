import { isPlainObject } from '../support/objects.js';
import type { IdKey } from '../bson/ids.js';

/** What a mark remembers of a target that its windows went to. */
export interface TargetNote {
  /** A hash of its address and name. */
  readonly key: string;
  /** Tells it from a later one of its name. Set once rows have gone into it. */
  readonly identity?: string;
  /** Set if its frames went through `filter`, `map`, `select` or `cast`, which a repair must then do too. */
  readonly isReshaped?: true;
  /** Set for a folder, which `verify` cannot repair. */
  readonly isUnrepairable?: true;
}

/** All of a change mark but its time. Stores keep it as one text, in `edge.known`. */
export interface ChangeState {
  /** Which collection has the source's name. Undefined while there is none. */
  readonly identity: string | undefined;
  readonly token: string | undefined;
  /** Set until the first copy is complete: the lowest id that it has yet to read, and about how many lie below. */
  readonly copy: { readonly from: IdKey | undefined; readonly done: number } | undefined;
  readonly schemaHash: string;
  readonly targets: readonly TargetNote[];
}

/** What a change mark has where a mark on a field names that field. */
export const CHANGE_EXPRESSION = '$changeStream';

const PREFIX = 'changes1:';
const BASE64 = /^[A-Za-z0-9+/]+=*$/;

export function packState({ identity, token, copy, schemaHash, targets }: ChangeState): string {
  const from = copy?.from === undefined ? undefined : Buffer.from(copy.from, 'latin1').toString('base64');
  return PREFIX + JSON.stringify({ identity, token, copy: copy && { from, done: copy.done }, schemaHash, targets });
}

function isAbsentOr(value: unknown, pattern: RegExp): value is string | undefined {
  return value === undefined || (typeof value === 'string' && pattern.test(value));
}

function isTargetNote(note: unknown): note is TargetNote {
  return isPlainObject(note) && typeof note.key === 'string' && isAbsentOr(note.identity, /./);
}

/** Undefined if the text is damaged. */
export function unpackState(text: unknown): ChangeState | undefined {
  let raw: unknown;
  try {
    raw = typeof text === 'string' && text.startsWith(PREFIX) && JSON.parse(text.slice(PREFIX.length));
  } catch {
    return undefined;
  }
  if (!isPlainObject(raw)) return undefined;
  const { identity, token, copy, schemaHash, targets, ...others } = raw;
  if (Object.keys(others).length > 0 || typeof schemaHash !== 'string') return undefined;
  if (!isAbsentOr(identity, /./) || !isAbsentOr(token, BASE64)) return undefined;
  if (!Array.isArray(targets) || !targets.every(isTargetNote)) return undefined;
  const state = { identity, token, schemaHash, targets };
  if (copy === undefined) return { ...state, copy };
  if (!isPlainObject(copy) || !isAbsentOr(copy.from, BASE64) || typeof copy.done !== 'number') return undefined;
  const from = copy.from === undefined ? undefined : Buffer.from(copy.from, 'base64').toString('latin1');
  return { ...state, copy: { from, done: copy.done } };
}
