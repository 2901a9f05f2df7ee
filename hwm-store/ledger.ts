import { isDeepStrictEqual } from 'node:util';
import { unpackState } from '../src/changes/state.js';
import { unpackEdge } from '../src/hwm/edge.js';
import type { HWM, HWMInput } from '../src/hwm/hwm.js';
import { toMarkValue } from '../src/hwm/position.js';
import { MARK_TYPES, markTypeOf, type MarkType } from '../src/hwm/value.js';
import { isPlainObject, withoutUndefined } from '../src/support/objects.js';
import { show } from '../src/support/text.js';
import { restoreValue, storeValue, type StoredValue } from './value-text.js';

/** A ledger has the lowest format that can hold it, so that earlier releases go on reading marks on a field. */
const FORMATS = { field: 1, changes: 2 } as const;
const NEWEST_FORMAT = 2;
export const HISTORY_LENGTH = 100;

interface Entry extends Omit<HWM, 'name' | 'modifiedAt' | 'value' | 'edge'> {
  readonly modifiedAt: string;
  readonly value: StoredValue;
}

const ENTRY_KEYS: readonly (keyof Entry)[] = [
  'revision',
  'modifiedAt',
  'kind',
  'database',
  'source',
  'expression',
  'type',
  'value',
  'description',
  'queryHash',
  'runId',
];

/** All that is stored under one name, as plain data. It is the same in a file and in a database. */
export interface Ledger {
  readonly format: number;
  readonly name: string;
  /** After a reset, the newest revision is history like the others. */
  readonly state: 'active' | 'reset';
  /** The newest first. */
  readonly revisions: readonly Entry[];
  /** It holds only while `mark` is the newest value: a mark that was moved by hand starts from there with no edge. */
  readonly edge?: { readonly mark: StoredValue; readonly floor: StoredValue; readonly known: string };
  /** Written last, so that a file that was cut short never passes for a whole one. */
  readonly lastRevision: number;
}

/** What is wrong with a ledger or a mark. The store adds where it lies and what to do. */
export class Damage extends Error {}
export class NewerFormat extends Damage {}

/** A fault that shows a value is given as a function, since most checks pass and a ledger has a thousand. */
function need(condition: boolean, fault: string | (() => string)): asserts condition {
  if (!condition) throw new Damage(typeof fault === 'string' ? fault : fault());
}

function needOnly(fields: object, known: readonly string[]): void {
  const unknownKey = Object.keys(fields).find((key) => !known.includes(key));
  need(unknownKey === undefined, () => `it has the unknown key ${show(unknownKey)}`);
}

/** A file gives numbers as text, so that YAML cannot round or reinterpret anything. */
function counter(value: unknown): number {
  return typeof value === 'number' || (typeof value === 'string' && /^\d+$/.test(value)) ? Number(value) : NaN;
}

function checkEntry(raw: unknown, kinds: readonly string[]): Entry {
  need(isPlainObject(raw), 'a revision is no mapping');
  needOnly(raw, ENTRY_KEYS);
  const revision = counter(raw.revision);
  need(Number.isSafeInteger(revision) && revision > 0, () => `${show(raw.revision)} is no revision number`);
  const { kind, type, value, modifiedAt } = raw;
  need(kinds.includes(kind as string), () => `its kind is ${show(kind)}, not ${kinds.map(show).join(' or ')}`);
  need(kind === 'field' || type === 'timestamp', () => `its type is ${show(type)}, not "timestamp"`);
  for (const key of ['source', 'expression'])
    need(typeof raw[key] === 'string' && raw[key] !== '', `its ${key} is missing`);
  for (const key of ['database', 'description', 'queryHash', 'runId'])
    need(raw[key] === undefined || typeof raw[key] === 'string', `its ${key} is no text`);
  need(MARK_TYPES.includes(type as MarkType), () => `its type is ${show(type)}, not one of ${MARK_TYPES.join(', ')}`);
  need(markTypeOf(restoreValue(value)) === type, () => `its value ${show(value)} is not of the type ${type}`);
  need(restoreValue({ date: modifiedAt }) !== undefined, () => `its modifiedAt ${show(modifiedAt)} is no ISO time`);
  return { ...raw, revision } as unknown as Entry;
}

export function checkLedger(raw: unknown): Ledger {
  need(isPlainObject(raw), raw === null || raw === '' ? 'it is empty' : 'it does not hold a tidemark mark');
  const format = counter(raw.format);
  if (format > NEWEST_FORMAT)
    throw new NewerFormat(`it has format ${format}, and this version of tidemark reads formats 1 and ${NEWEST_FORMAT}`);
  need(
    Object.values<number>(FORMATS).includes(format),
    `its format version is ${raw.format === undefined ? 'missing' : show(raw.format)}`,
  );
  needOnly(raw, ['format', 'name', 'state', 'revisions', 'edge', 'lastRevision']);
  need(raw.lastRevision !== undefined, 'its end is missing');
  need(typeof raw.name === 'string', 'its name is missing');
  need(raw.state === 'active' || raw.state === 'reset', `its state is ${show(raw.state)}, not "active" or "reset"`);
  need(Array.isArray(raw.revisions) && raw.revisions.length > 0, 'it has no revisions');
  const kinds = Object.entries(FORMATS).flatMap(([kind, least]) => (least <= format ? [kind] : []));
  const revisions = raw.revisions.map((entry) => checkEntry(entry, kinds));
  const lastRevision = counter(raw.lastRevision);
  need(
    lastRevision === revisions[0].revision,
    `its newest revision is ${revisions[0].revision}, but lastRevision is ${show(raw.lastRevision)}`,
  );
  const isChanges = revisions[0].kind === 'changes';
  if (raw.edge !== undefined) {
    const { mark, floor: storedFloor, known } = isPlainObject(raw.edge) ? raw.edge : ({} as Record<string, unknown>);
    const floor = restoreValue(storedFloor);
    need(
      restoreValue(mark) !== undefined &&
        markTypeOf(floor) === revisions[0].type &&
        typeof known === 'string' &&
        !!(isChanges ? unpackState(known) : unpackEdge({ floor: floor!, known })),
      'its edge is damaged',
    );
  }
  if (isChanges && raw.state === 'active') {
    need(
      isPlainObject(raw.edge) && isSameValue(raw.edge.mark as StoredValue, revisions[0].value),
      'it follows the change stream, and lacks the edge that holds its position. Such a mark cannot be set by hand',
    );
  }
  return { ...raw, format, name: raw.name, state: raw.state, revisions, lastRevision };
}

function isSameValue(a: StoredValue, b: StoredValue): boolean {
  return isDeepStrictEqual(restoreValue(a), restoreValue(b));
}

/** The ledger's marks, the newest first. */
export function marksOf({ name, revisions, edge }: Ledger): HWM[] {
  return revisions.map((entry, index) => ({
    name,
    ...entry,
    value: restoreValue(entry.value)!,
    modifiedAt: restoreValue({ date: entry.modifiedAt }) as Date,
    ...(index === 0 &&
      edge &&
      isSameValue(edge.mark, entry.value) && { edge: { floor: restoreValue(edge.floor)!, known: edge.known } }),
  }));
}

export function currentMark(ledger: Ledger | undefined): HWM | undefined {
  return ledger?.state === 'active' ? marksOf({ ...ledger, revisions: ledger.revisions.slice(0, 1) })[0] : undefined;
}

function stored(given: unknown): StoredValue {
  const value = toMarkValue(given);
  need(value !== undefined, `${show(given)} cannot be the value of a mark`);
  return storeValue(value);
}

/** Checked as if it were loaded, so that nothing is saved that would not open again. */
export function withMark(ledger: Ledger | undefined, hwm: HWMInput): Ledger {
  const { name, kind, edge } = hwm;
  const revision = (ledger?.lastRevision ?? 0) + 1;
  const made: Partial<Entry> = { revision, modifiedAt: new Date().toISOString(), value: stored(hwm.value) };
  const entry = Object.fromEntries(ENTRY_KEYS.map((key) => [key, made[key] ?? hwm[key as keyof HWMInput]]));
  const newest = checkLedger({
    format: FORMATS[kind === 'changes' ? 'changes' : 'field'],
    name,
    state: 'active',
    revisions: [withoutUndefined(entry)],
    ...(edge && { edge: { mark: entry.value, floor: stored(edge.floor), known: edge.known } }),
    lastRevision: revision,
  });
  const revisions = [...newest.revisions, ...(ledger?.revisions ?? [])].slice(0, HISTORY_LENGTH);
  return { ...newest, format: Math.max(...revisions.map((each) => FORMATS[each.kind])), revisions };
}

export function afterReset({ format, name, revisions, lastRevision }: Ledger): Ledger {
  return { format, name, state: 'reset', revisions, lastRevision };
}
